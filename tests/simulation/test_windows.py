"""Rates and triggers that vary continuously with time."""

import math
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

import sensdask as sd
from sensdask.simulation.engines import engine_of
from sensdask.symbolic.algebra import evaluate
from tests.direct import assert_agrees, job_for, run

LEAPS = [{"scheme": "adaptive"}, {"scheme": "midpoint", "tau_max": 0.05}]


def birth_death(law, values=""):
    return f"make: => X; {law}\n X => ; 0.5*X\n X = 0; k = 10; {values}"


def mean_count(model, time, points=(), **values):
    """X is Poisson, and its mean is the input filtered by the decay."""
    network = sd.Model.from_antimony(model).network
    law, values = network.channels[0].propensity, network.parameters | values

    def surviving(t):
        return evaluate(law, values, t) * math.exp(-0.5 * (time - t))

    edges = np.union1d(np.linspace(0, time, 9), points)
    return sum(quad(surviving, a, b, limit=200)[0] for a, b in pairwise(edges))


@pytest.mark.parametrize("leaps", [{}, *LEAPS], ids=str)
@pytest.mark.parametrize(
    ("law", "points"),
    [
        ("k*(1 + sin(3*time))", []),
        ("k*(1 + 0.9*cos(40*time))", []),
        ("k*time^4/(16 + time^4)", []),
        ("k/(1 + (2/time)^3)", []),
        ("k*max(0, sin(3*time))", []),
        ("k*(1 + tanh(50*(time - 3)))", []),
        ("k*rem(time, 1.5)", [1.5, 3]),
        ("k*sqrt(rem(time, 1))", []),
        ("piecewise(k*ln(time - 1), time > 2, 0)", []),
        ("piecewise(k, sin(time^2) > 0, 1)", np.sqrt(np.pi * np.arange(6))),
        ("piecewise(1000*k, abs(time - 3) < 0.0005, 0)", [2.9995, 3.0005]),
        ("1e5*k*exp(-((time - 3)/1e-5)^2)", [3 - 1e-4, 3 + 1e-4]),
    ],
)
def test_the_count_is_poisson_with_the_filtered_input(law, points, leaps):
    model = birth_death(law)
    mean = mean_count(model, 4, points)
    tally = run(model, "simulate", "X", 4, samples=8000 if leaps else 40_000, **leaps).expectation
    if leaps:
        assert tally.mean.item() == pytest.approx(mean, rel=0.025)
    else:
        assert_agrees(tally, mean, power=0.01)
        assert tally.variance.item() == pytest.approx(mean, rel=0.03)


@pytest.mark.parametrize("method", ["eipa", "cgt", "auto", "tauipa", "ecfd"])
@pytest.mark.parametrize(
    ("law", "value", "points"),
    [
        ("k*(1 + a*sin(2*time))", 0, []),  # the rate is constant, and its slope is not
        ("k*max(0.1, sin(2*time + a))", 0, []),
        ("k*time^a", 1, []),  # these two slopes compare time, though the laws do not
        ("0.1*k*min(time, a)", 2, [2]),
        ("k + a*1e4*exp(-((time - 3)/1e-4)^2)", 1, [2.999, 3.001]),
        ("k/(1 + exp(-200*(time - a)))", 3, [2.9, 3.1]),
    ],
)
def test_slopes_follow_the_rate(law, value, points, method):
    model, h = birth_death(law, f"a = {value}"), 0.2 if method == "ecfd" else 1e-4
    low, high = (mean_count(model, 4, points, a=value + d) for d in (-h / 2, h / 2))
    leaps = {"scheme": "adaptive"} if method == "tauipa" else {}
    samples = 150_000 if method in ("cgt", "ecfd") else 8000
    tally = run(model, method, "X", 4, "a", samples=samples, h=h, **leaps)
    assert_agrees(tally.sensitivity, (high - low) / h, power=0.2)


def test_a_pulse_in_a_slope_is_met_though_nothing_fires():
    model = birth_death("a*1e5*exp(-((time - 3)/1e-5)^2)", "a = 0")
    tally = run(model, "eipa", "X", 4, "a", samples=2000)
    assert_agrees(tally.sensitivity, math.sqrt(math.pi / math.e), power=0.05)


def test_a_pulse_at_a_time_that_an_event_sets():
    model = birth_death("1e4*k*exp(-((time - at0)/1e-4)^2)", "at0 = -9\n at (time >= 1): at0 = 3")
    tally = run(model, "eipa", "X", 4, "k", samples=4000)
    assert_agrees(tally.sensitivity, math.sqrt(math.pi / math.e), power=0.05)


@pytest.mark.parametrize("leaps", [{}, {"scheme": "euler", "tau_max": 0.7}, LEAPS[0]], ids=str)
@pytest.mark.parametrize(
    ("trigger", "count", "last"),
    [
        ("time^2 > 2", 1, math.sqrt(2)),
        ("sin(time) > 0.5", 4, 6 * math.pi + math.pi / 6),
        ("cos(time - 1) >= 1 - 1e-8", 4, 6 * math.pi + 1 - math.acos(1 - 1e-8)),
        ("cos(time) > 1", 0, 0),
        ("time*exp(-time) > 0.36", 1, brentq(lambda t: t * math.exp(-t) - 0.36, 0, 1)),
        ("exp(-((time - 3)/1e-6)^2) > 0.5", 1, 3 - 1e-6 * math.sqrt(math.log(2))),
        ("floor(time^2) == 7", 1, math.sqrt(7)),
        ("time^2 > 50*(n + 1)", 7, math.sqrt(350)),
    ],
)
def test_a_trigger_that_is_not_linear_in_time(trigger, count, last, leaps):
    model = birth_death("k", f"n = 0; last = 0\n at ({trigger}): n = n + 1, last = time")
    found = run(model, "simulate", ["n", "last"], 19.9, samples=40, **leaps).expectation
    assert found.mean.ravel().tolist() == [count, pytest.approx(last, rel=1e-10)]


@pytest.mark.parametrize("method", ["eipa", "cgt", "auto", "ecfd"])
def test_a_trigger_in_both_time_and_state(method):
    """The event fires if the molecule is still there at time √2."""
    model = "X => ; g*X\n X = 1; g = 0.5; n = 0\n at (X*time^2 > 2): n = 1"
    tally = run(model, method, "n", 3, "g", samples=40_000, h=0.1)
    assert_agrees(tally.sensitivity, -math.sqrt(2) * math.exp(-math.sqrt(0.5)), power=0.1)


@pytest.mark.parametrize(
    ("law", "words"),
    [
        ("k*sin(time)", r"make has a negative propensity.*time 3\..*signed_rates.*guess"),
        ("k*sqrt(2 - time)", r"make has a non-finite propensity"),
        ("k/sqrt(abs(time - 2))", r"make has a propensity with no finite bound.*time 2"),
    ],
)
def test_impossible_rates_are_named(law, words):
    with pytest.raises(sd.SimulationError, match=words):
        run(birth_death(law), "simulate", "X", 4, samples=100)


def test_the_next_reaction_method_refuses():
    with pytest.raises(sd.SimulationError, match=r"ecrp cannot follow reaction make.*ecfd"):
        run(birth_death("k*time"), "ecrp", "X", 4, "k", samples=100, h=1)


@pytest.mark.parametrize("law", ["k", "piecewise(k, rem(time, 24) < 12, 0)", "k*ceil(time/3)"])
def test_stepwise_rates_need_no_windows(law):
    job = job_for(birth_death(law), "simulate", "X", 4)
    assert len(engine_of(job).side().lowered.path.windows.bounds.scale) == 0


@pytest.mark.parametrize("method", ["eipa", "cgt", "auto", "ecfd"])
def test_a_wave_that_multiplies_a_count(method):
    model = "X => ; g*(1 + sin(2*time))*X\n X = 20; g = 0.3"
    exposure = 2 + (1 - math.cos(4)) / 2
    tally = run(model, method, "X", 2, "g", samples=20_000, h=0.02)
    assert_agrees(tally.sensitivity, -20 * exposure * math.exp(-0.3 * exposure), power=0.15)


def test_a_fast_reaction_wastes_no_steps_while_its_input_is_off():
    model = "X => ; 1e6*X/(1 + exp(-100*(time - 1)))\n X = 100"
    assert run(model, "simulate", "X", 4, samples=100, max_steps=2000).expectation.mean == 0


@pytest.mark.parametrize("method", ["eipa", "auto", "tauipa"])
@pytest.mark.parametrize(
    ("law", "slope"),
    [
        ("a*piecewise(1, time < 1.5, 0)", 1.5),
        ("a*floor(time)", 6),
        ("a*piecewise(time, time < 2, 0)", 2),
        ("0.01*min(time, a + 1)", 0.03),
    ],
)
def test_a_step_in_a_slope_that_the_rate_does_not_have(law, slope, method):
    tally = run(f"=> X; {law}\n X = 0; a = 0", method, "X", 4, "a", samples=4000, tau_max=0.9)
    assert_agrees(tally.sensitivity, slope, power=0.05)


def test_a_trigger_that_only_touches_a_peak_fires_once_there():
    model = birth_death("k", "n = 0\n at (sin(time) >= 1): n = n + 1")
    assert run(model, "simulate", "n", 30, samples=100).expectation.mean == 5


@pytest.mark.parametrize(
    ("trigger", "time", "fired"),
    [("time^2 >= 0.49", 0.7, 1), ("time^2 > 0.01", 0.1, 0), ("cos(pi*time) <= 0", 0.5, 1)],
)
def test_a_crossing_at_an_observation_but_for_rounding(trigger, time, fired):
    model = birth_death("k", f"n = 0\n at ({trigger}): n = 1")
    times = [time * (1 - 1e-9), time, time * (1 + 1e-9)]
    assert run(model, "simulate", "n", times, samples=20).expectation.mean.tolist() == [
        [0, fired, 1]
    ]
