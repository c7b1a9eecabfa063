"""The kernels draw from the distribution that the paper's algorithms define."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pytest

from sensdask.stats.moments import Moments
from tests.direct import job_for, run_job
from tests.estimators import paper_algorithms as paper

M0, T = 4, 2.0
PILOT_PATHS, KERNEL_SAMPLES = 6_000, 400_000


class Case(NamedTuple):
    antimony: str  # θ is K, and the output is B
    x0: list[int]
    ζ: list[tuple[int, ...]]
    λ: object
    dλ: object
    samples: tuple[int, int]  # exact and leaping: enough for the precision that is demanded


CASES = {
    "birth and death": Case(
        "=> B; 4 \n B => ; K*B \n B = 0; K = 0.5",
        [0],
        [(1,), (-1,)],
        lambda z: (4, 0.5 * z[0]),
        lambda z: (0, z[0]),
        (5_000, 5_000),
    ),
    # θ has slopes of both signs, and leaps often overshoot zero.
    "dimers with feedback": Case(
        "=> A; 4*K/(K + B) \n 2 A => B; 0.2*A*(A - 1) \n B => ; 4*B/(K + B) \n A = 3; B = 1; K = 2",
        [3, 1],
        [(1, 0), (-2, 1), (0, -1)],
        lambda z: (8 / (2 + z[1]), 0.2 * z[0] * (z[0] - 1), 4 * z[1] / (2 + z[1])),
        lambda z: (4 * z[1] / (2 + z[1]) ** 2, 0, -4 * z[1] / (2 + z[1]) ** 2),
        (8_000, 42_000),
    ),
}
# With a step of 0.75 the last leap is short, and most leaps are looked into more than once.
pytestmark = [
    pytest.mark.parametrize("name", CASES),
    pytest.mark.parametrize("τ_max", [None, 0.75], ids=["eipa", "tauipa"]),
]


def process(name, τ_max):
    case = CASES[name]
    return paper.Process(case.ζ, case.λ, case.dλ, lambda z: z[-1], τ_max, np.random.default_rng(1))


@cache
def from_the_kernels(name, τ_max):
    method, leaps = ("tauipa", {"tau_max": τ_max}) if τ_max else ("eipa", {})
    job = job_for(
        CASES[name].antimony, method, "B", T, "K", M0=M0, pilot_paths=KERNEL_SAMPLES, **leaps
    )
    pilot, tally = run_job(job, KERNEL_SAMPLES)
    return pilot.tuning.arrays["C"].item(), tally


def assert_close(found, expected, stderr, precision):
    assert 4 * stderr < precision * abs(expected), "too few samples to tell"
    assert abs(found - expected) < 4 * stderr


def stderr_of_sd(moments):
    fourth, variance = (moments.m4 / moments.count).item(), moments.variance.item()
    return np.sqrt((fourth - variance**2) / moments.count / (4 * variance))


def test_the_normalizing_constant(name, τ_max):
    p, paths = process(name, τ_max), 200
    constants = [
        paper.select_normalizing_constant(p, CASES[name].x0, M0, T, paths)
        for _ in range(PILOT_PATHS // paths)
    ]
    stderr = np.std(constants, ddof=1) * np.sqrt(paths / PILOT_PATHS + paths / KERNEL_SAMPLES)
    assert_close(from_the_kernels(name, τ_max)[0], np.mean(constants), stderr, precision=0.04)


def test_the_mean_the_spread_and_the_pairs_of_a_sample(name, τ_max):
    C, tally = from_the_kernels(name, τ_max)
    p, count = process(name, τ_max), CASES[name].samples[bool(τ_max)]
    drawn = [paper.generate_sample(p, CASES[name].x0, T, C) for _ in range(count)]
    samples, pairs = np.transpose(drawn)
    scalar, kernel = Moments.of(samples), tally.sensitivity

    stderr = np.hypot(scalar.stderr, kernel.stderr).item()
    assert_close(kernel.mean.item(), scalar.mean, stderr, precision=0.06)
    stderr = np.hypot(stderr_of_sd(scalar), stderr_of_sd(kernel))
    assert_close(np.sqrt(kernel.variance).item(), samples.std(ddof=1), stderr, precision=0.06)
    stderr = pairs.std(ddof=1) * np.sqrt(1 / count + 1 / KERNEL_SAMPLES)
    assert_close(tally.sums["pairs"].item() / tally.count, pairs.mean(), stderr, precision=0.04)
