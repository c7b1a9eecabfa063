"""Values that are bound to a template give what lowering with those values gives."""

from dataclasses import replace
from threading import Event

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sensdask.errors import SimulationError
from sensdask.simulation import lane_engine, lowering
from sensdask.simulation.engine import Recording
from sensdask.simulation.engines import engine_of
from sensdask.simulation.outputs import outputs_of
from sensdask.simulation.template import template_of
from tests.direct import job_for

LAWS = [
    "a",
    "a*b/c",
    "a/(1 + (Y/b)^c)",
    "a*X^c/(b^c + X^c)",
    "exp(-a*X/9) + sqrt(b)*c",
    "max(a - X/7, 0) + min(b, c)",
    "piecewise(a, time < 0.5, b)*c",
    "a*(1 + sin(3*time)) + b/c",
    "(a - b)^2*Y + (X/(1 + c))^b/50",
]
JOBS = [
    job_for(f"=> X; {law}\n X => Y; X\n Y => ; b*Y\n X = 3; Y = 1; a = 2; b = 3; c = 1.5", "auto",
            ["X", "a*Y^2"], [0.3, 1], ["a", "b", "c"])
    for law in LAWS
]  # fmt: skip
VALUES = st.floats(0.2, 5).map(lambda x: round(x, 2) + 0.003) | st.sampled_from([1.0, 2.0])


def with_values(job, **values):
    return replace(job, network=replace(job.network, parameters=job.network.parameters | values))


def records(job):
    outputs = outputs_of(job)
    recording = Recording(outputs.recorded, outputs.entries, outputs.entries, counted=True)
    paths = engine_of(job).paths(8, np.random.SeedSequence(0), Event(), recording, measured=True)
    scores = paths.counting.slopes_and_scores(paths.records)
    return paths.outputs, paths.totals, paths.counting.integrals(paths.records), *scores


@given(st.sampled_from(JOBS), VALUES, VALUES.map(lambda x: x + 0.0001), VALUES)
@settings(max_examples=80)
def test_bound_paths_are_those_of_a_fresh_lowering(job, a, b, c):
    def outcome():
        try:
            return records(with_values(job, a=a, b=b, c=c))
        except SimulationError as error:  # on a kink
            return str(error)

    bound = outcome()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lane_engine, "template_of", lambda job, x, *_: template_of(job, x, False))
        fresh = outcome()
    for found, expected in zip(bound, fresh, strict=True):
        assert found == pytest.approx(expected, rel=1e-9, abs=1e-9)


def test_a_difference_that_comes_to_zero_is_simplified_as_written():
    text = "=> X; 1 + (a - b)*log(X)\n X = 0; a = 2.5; b = 2.5"
    job = job_for(text, "simulate", "X", 1)
    assert engine_of(job).paths(100, np.random.SeedSequence(0), Event()).outputs.mean() > 0.5


def test_nearby_values_are_not_lowered_again():
    records(JOBS[2])
    before = lowering.lower.cache_info().misses
    for step in range(1, 9):
        records(with_values(JOBS[2], a=2 + step / 9, b=3 - step / 9, c=1.5 + step / 99))
    assert lowering.lower.cache_info().misses == before
