"""Channels that matter and are never sampled: right, or not called reliable."""

import warnings

import numpy as np
import pytest

import sensdask as sd
from sensdask.estimators.registry import ESTIMATORS

DECAY = 1 - np.exp(-1)
# The model, and at time 1 the mean of X + Y and its derivative by k.
ROUTES = {
    "burst": ("=> X; k\n => 1000000 Y; k*1e-6", 2, 2),
    "cascade": ("=> X; k\n => G; k*1e-7\n G => ; 1000*G\n G => G + 10000 Y; 1e6*G", 1.999, 1.999),
    "through a count": ("=> X; k\n X => X + 1000000 Y; 2e-6*X", 2, 2),
    "faint slope": ("=> X; k\n => 1000000 Y; 1e-6*k + 1e-9", 2.001, 2),
}


def sweep(text, method, client, **settings):
    model = sd.Model.from_antimony(f"{text}\n X = 0; Y = 0; G = 0; k = 1")
    settings |= {"tau_max": 0.002} if method.startswith("tau") else {}
    common = {"outputs": "X + Y", "times": 1, "theta": "k", "samples": 4000, "seed": 1}
    with warnings.catch_warnings(record=True, action="always") as said:
        results = sd.sweep(
            model, methods=method, client=client, progress=False, **common | settings
        )
    return results.squeeze(), " ".join(str(warning.message) for warning in said)


FIXED_BUDGET = [name for name in ESTIMATORS if name != "multilevel"]


@pytest.mark.parametrize("method", FIXED_BUDGET)
@pytest.mark.parametrize("route", ["burst", "through a count"])
def test_a_rare_route_is_right_or_flagged(route, method, client):
    text, mean, slope = ROUTES[route]
    found, said = sweep(text, method, client)
    if found.reliable:
        assert abs(found.sensitivity - slope) < 4 * found.stderr < 0.2 * slope
    else:
        assert "too rare" in said
    assert (
        found.expectation.isnull() or abs(found.expectation - mean) < 4 * found.expectation_stderr
    )


@pytest.mark.parametrize("route", ROUTES)
def test_auto_gets_a_rare_route_right(route, client):
    text, mean, slope = ROUTES[route]
    found = sweep(text, "auto", client)[0]
    assert found.reliable
    assert abs(found.sensitivity - slope) < 4 * found.stderr < 0.2 * slope
    assert abs(found.expectation - mean) < 4 * found.expectation_stderr < 0.3 * mean


@pytest.mark.parametrize("method", FIXED_BUDGET)
def test_a_rare_channel_that_cannot_matter_is_no_reason_for_doubt(method, client):
    found, said = sweep("=> X; 5*k\n => 2 X; k*1e-7\n X => ; X", method, client, samples=20_000)
    assert found.reliable and not said
    assert abs(found.sensitivity - 5 * DECAY) < 4 * found.stderr + 0.01


def test_simulate_widens_its_error_bar_and_says_why(client):
    model = sd.Model.from_antimony("=> X; 1\n => 1000000 X; 1e-6\n X = 0")
    with pytest.warns(sd.SensdaskWarning, match="too rare.*the mean of X"):
        found = sd.simulate(model, times=1, samples=1000, seed=1, client=client, progress=False)
    assert abs(found.expectation - 2) < 2 * found.stderr < 3
