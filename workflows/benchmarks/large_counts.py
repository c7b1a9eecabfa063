"""`multilevel` and implicit leaps against what they replace, in CPU seconds with their pilots.

python workflows/benchmarks/large_counts.py [exact] [tolerances] [seeds] [stiff]
"""

import json
import sys
import time
from pathlib import Path
from unittest import mock

import numpy as np
from timing import one_core, row, table

import sensdask as sd

FOLDER = Path(__file__).parents[2] / "tests" / "cases" / "large"
CASES = json.loads((FOLDER / "expected.json").read_text())
# A shorter time at which exact paths are affordable, and the firings by then and by the end.
FIRINGS = {"growth": (4, 1.07e5, 4.4e7), "outbreak": (1, 8.4e4, 1.07e7)}
AUTO_PATHS = 256 + 100  # its pilot, and the fewest samples at which a job may stop
SEEDS = 20


def sweep(name, options, **settings):
    """The CPU time, the results, and each theta's relative error."""
    case, began = CASES[name], time.process_time()
    settings = {"outputs": case["output"], "times": case["time"], **options, **settings}
    results = sd.sweep(FOLDER / f"{name}.ant", **settings)
    truth = [case["sensitivity"][theta] for theta in results.theta.values]
    return time.process_time() - began, results, results.sensitivity.values.ravel() / truth - 1


def exact(options):
    """The cost of `auto` is a lower bound: the fewest paths, at the speed of plain ones."""
    table("model", "multilevel, s", "error, %", "auto at least, s", "ratio")
    for name, (short, firings, in_all) in FIRINGS.items():
        seconds, _, errors = sweep(name, options, methods="multilevel", rtol=0.02)
        plain = sd.simulate(FOLDER / f"{name}.ant", times=short, samples=512, **options)
        least = AUTO_PATHS * plain.cost.max().item() * in_all / firings
        row(name, seconds, 100 * np.abs(errors).max(), least, least / seconds)


def tolerances(options):
    """`tauipa` gets the best step for each error, which a user would not know, and no pilot."""
    beta = {"theta": "beta", **options}
    step = 0.25
    _, single, (bias,) = sweep("outbreak", beta, methods="tauipa", tau_max=step, samples=100_000)
    table("rtol", "multilevel, s", "with pairs only, s", "tauipa, s")
    for rtol in (0.04, 0.02, 0.01, 0.005, 0.001):
        guided = sweep("outbreak", beta, methods="multilevel", rtol=rtol)[0]
        with mock.patch("sensdask.estimators.multilevel.tuning.may_guide", return_value=False):
            pairs = rtol >= 0.005 and sweep("outbreak", beta, methods="multilevel", rtol=rtol)[0]
        finer = abs(bias) / (rtol / np.sqrt(3))  # a third of the squared error is bias
        row(rtol, guided, pairs or "", single.rsdcc.item() * finer / (2 / 3 * rtol**2))


def seeds(options):
    table("model", "form", "rtol, %", "true error, %", "reported, %", "mean s")
    for name, rtol, guided in [
        ("outbreak", 0.02, True),
        ("growth", 0.02, True),
        ("outbreak", 0.001, True),
        ("outbreak", 0.04, False),
    ]:
        with mock.patch("sensdask.estimators.multilevel.tuning.may_guide", return_value=guided):
            settings = {"methods": "multilevel", "rtol": rtol}
            runs = [sweep(name, options | {"seed": seed}, **settings) for seed in range(SEEDS)]
        seconds, results, errors = zip(*runs, strict=True)
        reported = [np.hypot(r.stderr, r.bias_estimate) / r.sensitivity for r in results]
        sizes = (100 * np.sqrt(np.mean(np.square(x))) for x in (errors, reported))
        row(name, results[0].choice.values.flat[0], 100 * rtol, *sizes, np.mean(seconds))


def stiff(options):
    """Adaptive leaps run for a hundredth of the time, and their cost is scaled up."""
    table("theta", "error, %", "stderr, %", "implicit, ms/sample", "adaptive, ms/sample")
    for theta in CASES["stiff_isomers"]["sensitivity"]:
        common = {"methods": "tauipa", "theta": theta, **options}
        _, found, (error,) = sweep(
            "stiff_isomers", common, scheme="implicit", tau_max=0.02, samples=2000
        )
        adaptive = sweep("stiff_isomers", common, scheme="adaptive", times=0.02, samples=128)[1]
        stderr = 100 * abs(found.stderr / found.sensitivity).item()
        row(theta, 100 * error, stderr, 1e3 * found.cost.item(), 1e5 * adaptive.cost.item())


if __name__ == "__main__":
    with one_core() as options:
        sweep("outbreak", options, methods="multilevel", rtol=0.1)  # loads its kernel
        for part in (exact, tolerances, seeds, stiff):
            if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
                part(options)
