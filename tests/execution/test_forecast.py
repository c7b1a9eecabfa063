"""The early word on exact paths that are very long."""

from pathlib import Path

import numpy as np
import pytest

import sensdask as sd
from sensdask.execution.forecast import forecast
from sensdask.execution.plan import plan
from sensdask.interface.request import sweep_request
from sensdask.simulation.projection import projected_steps
from tests.direct import job_for

FOLDER = Path(__file__).parents[1] / "cases"
GROWTH = FOLDER / "large" / "growth.ant"


def steps(model, time):
    job = job_for(model, "simulate", "X", time)
    return projected_steps(job)


def test_growth_is_projected_by_its_rate_equations():
    assert steps(GROWTH.read_text(), 10) == pytest.approx(2000 * np.expm1(10), rel=0.02)


def test_events_that_hold_growth_back_are_heeded():
    model = "X => 2 X; X\n at (X >= 2000): X = 1000\n X = 1000"
    assert steps(model, 1e6) == pytest.approx(1e6 * 1000 / np.log(2), rel=0.05)


@pytest.mark.parametrize(
    ("model", "settings", "expected"),
    [
        (GROWTH, {"times": 8}, "e+06 steps. The projected time is at least"),
        (GROWTH, {"times": 8, "samples": 10, "pilot_paths": 1}, None),
        (GROWTH, {"times": 10, "methods": "multilevel", "rtol": 0.1}, None),
        (GROWTH, {"times": 10, "methods": "tauipa", "tau_max": 0.1}, None),
        ("birth_death", {"times": 10, "samples": 1e11}, None),
    ],
)
def test_it_speaks_only_of_long_runs_of_long_exact_paths(model, settings, expected):
    message = forecast(plan(sweep_request(sd.load_model(model), settings))[0], threads=2)
    assert message is None if expected is None else expected in message


def test_the_step_limit_comes_with_a_projection_and_the_remedies(client):
    warning = r"4\.4e\+07 steps, which is past max_steps.*projected time.*multilevel.*implicit"
    with (
        pytest.warns(sd.SensdaskWarning, match=warning),
        pytest.raises(sd.SimulationError, match=r"step limit.*multilevel.*implicit"),
    ):
        sd.sweep(GROWTH, times=10, methods="auto", max_steps=1e5, client=client, progress=False)
