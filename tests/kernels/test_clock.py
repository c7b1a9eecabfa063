"""Bursts whose waiting times are below the rounding of the clock."""

import math

import pytest

import sensdask as sd
from tests.direct import assert_agrees, run

BURST = "A => B; a*A\n A => C; b*A\n A = 0; B = 0; C = 0; a = 1e9; b = 1e9\n"
BY_EVENT = BURST + "at (time >= 1e7): A = 10"
BY_REACTION = BURST + "S => 10 A; 1e-7*S\n S = 1"


@pytest.mark.parametrize("method", ["eipa", "gt", "cgt", "auto"])
@pytest.mark.parametrize(("model", "started"), [(BY_EVENT, 1), (BY_REACTION, 1 - math.exp(-2))])
def test_a_late_burst(model, started, method):
    tally = run(model, method, "B", 2e7, "a", samples=20_000)
    assert_agrees_in_units(tally.sensitivity, 2.5e-9 * started)


@pytest.mark.parametrize("method", ["eipa", "cgt", "auto", "ecfd", "ecrp"])
def test_a_look_inside_a_burst(method):
    """One rounding of the clock after it begins, when a third of it is still to come."""
    a, time = 3e8, math.nextafter(1e7, math.inf)
    model, span = BY_EVENT.replace("1e9", str(a)), time - 1e7
    left = math.exp(-2 * a * span)
    tally = run(model, method, "B", time, "a", samples=40_000, h=a / 10)
    assert_agrees_in_units(tally.sensitivity, 2.5 / a * (1 - left) + 5 * span * left)


def assert_agrees_in_units(moments, truth):
    """`assert_agrees` allows 1e-9 for rounding, which is the size of these values."""
    assert abs(moments.mean.item() - truth) < 4 * moments.stderr.item() < 0.25 * truth


def test_leaps_stop_where_they_would_integrate_over_a_burst():
    with pytest.raises(sd.SimulationError, match=r"rounding of its clock.*exact paths"):
        run(BY_EVENT, "tauipa", "B", 2e7, "a", samples=100, scheme="adaptive")
    assert_agrees(
        run(BY_EVENT, "simulate", "B", 2e7, samples=999, scheme="adaptive").expectation,
        5,
        power=0.1,
    )
