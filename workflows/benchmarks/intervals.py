"""How often reliable 95% intervals hold the exact value, over many seeds.

python workflows/benchmarks/intervals.py [SEEDS] [CASE ...]
"""

import json
import sys
from pathlib import Path

import numpy as np
from timing import one_core, row, table

import sensdask as sd

FOLDER = Path(__file__).parents[2] / "tests" / "cases"
STATISTICS = json.loads((FOLDER / "statistics" / "expected.json").read_text())


def statistic(name, **settings):
    case = STATISTICS[name]
    model = FOLDER / "statistics" / ("firings.ant" if name == "firings" else "bursty_gene.ant")
    return (
        model,
        {"outputs": case["output"], "times": case["time"], **settings},
        case["sensitivity"],
    )


TOGGLE = {"alpha1": 1.189701, "alpha2": -2.112119, "beta": -5.971546, "gamma": 54.5661}
RARE = "=> X; k\n => 20 X; b\n X => ; g*X\n X = 0; k = 5; b = 0.01; g = 1"
RISE = 1 - np.exp(-1)
GROWTH = "X => 2 X; b*X\n X => ; d*X\n X = 5; b = 1; d = 0.5"
# Its variance is 5 (b + d)/(b - d) e (e - 1), with e = exp(2 (b - d)).
GROWTH_SLOPES = {"b": 268.3794, "d": -174.9639}
CASES = {
    "toggle switch": ("toggle_switch", {"outputs": "U", "times": 10, "samples": 1000}, TOGGLE),
    "rare bursts": (
        sd.Model.from_antimony(RARE),
        {"outputs": "X", "times": 1, "samples": 2000},
        {"k": RISE, "b": 20 * RISE, "g": 5.2 * (1 - 2 * RISE)},
    ),
    "stopped at rtol": statistic("time_average", rtol=0.005),
    "variance": statistic("variance", samples=3000),
    "variance of growth": (
        sd.Model.from_antimony(GROWTH),
        {"outputs": "var(X)", "times": 2, "samples": 3000},
        GROWTH_SLOPES,
    ),
    "noise": statistic("noise", samples=3000),
    "ratio of means, eipa": statistic("ratio_of_means", samples=2000, methods="eipa"),
    "steady mean": statistic("steady_mean", samples=1000),
}

if __name__ == "__main__":
    seeds = int(sys.argv[1]) if sys.argv[1:] else 200
    table("case", "reliable, %", "covered, %")
    with one_core() as options:
        for name in sys.argv[2:] or CASES:
            model, settings, truth = CASES[name]
            settings = {"methods": "auto", "theta": list(truth), **settings, **options}
            runs = [sd.sweep(model, **settings | {"seed": seed}).squeeze() for seed in range(seeds)]
            reliable = np.array([run.reliable for run in runs])
            errors = np.array(
                [(run.sensitivity - list(truth.values())) / run.stderr for run in runs]
            )
            row(name, 100 * reliable.mean(), 100 * np.mean(np.abs(errors[reliable]) < 1.96))
