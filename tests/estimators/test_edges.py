"""Degenerate networks, and those that must be refused while they run."""

import tracemalloc
import warnings
from itertools import pairwise
from threading import Event

import numpy as np
import pytest

import sensdask as sd
from sensdask.estimators.pilot import Stage
from sensdask.estimators.registry import ESTIMATORS
from sensdask.simulation.job import Stopped
from tests.direct import assert_agrees, job_for, judged, run, run_job

SETTINGS = {"tau_max": 0.05, "h": 0.1}
TWO_PARTS = "=> X; k\n => Y; q\n X = 0; Y = 0; k = 3; q = 2; unused = 1"
every_method = pytest.mark.parametrize("method", ESTIMATORS)


@every_method
@pytest.mark.parametrize("theta", ["q", "unused"])
def test_a_structural_zero_is_exact_and_reliable(method, theta):
    pilot, tally = run_job(job_for(TWO_PARTS, method, "X", 1, theta, **SETTINGS), 100)
    assert (tally.sensitivity.mean.item(), tally.sensitivity.stderr.item()) == (0, 0)
    assert judged(pilot, tally).reliable.all()


@every_method
def test_a_network_in_which_nothing_can_fire(method):
    model = "Y => X; Y\n X = 3; Y = 0; k = 2"
    tally = run(model, method, "k*X", 1, "k", samples=10, **SETTINGS)
    assert tally.sensitivity.mean.item() == pytest.approx(3)


@every_method
@pytest.mark.parametrize("samples", [1, 17])
def test_fewer_samples_than_lanes(method, samples):
    tally = run(TWO_PARTS, method, "X", 1, "k", samples=samples, **SETTINGS)
    assert tally.sensitivity.count == samples
    assert np.isfinite(tally.sensitivity.mean).all()


def test_a_pilot_that_finds_nothing_leaves_ipa_unbiased():
    model = "G => H; 0.002*G\n => X; k*H\n G = 1; H = 0; X = 0; k = 1"
    pilot, tally = run_job(job_for(model, "eipa", "X", 1, "k", pilot_paths=1), 1_000_000)
    assert pilot.tuning.arrays["C"].item() == 0.1
    assert_agrees(tally.sensitivity, 1 + np.expm1(-0.002) / 0.002, power=0.15)


def test_a_wide_network_where_jumps_are_applied_lane_by_lane():
    names = [f"S{n}" for n in range(60)]
    chain = [sd.Reaction(f"{a} => {b}", f"k*{a}") for a, b in pairwise(names)]
    model = sd.Model(dict.fromkeys(names, 0) | {"S0": 20}, {"k": 2}, chain)
    truth = 20 * np.exp(-2) * (3 * 2**2 - 2**3) / 6  # S3 is 20 × the Poisson(k t) chance of 3
    for method in ("eipa", "cgt", "auto"):
        assert_agrees(
            run(model, method, "S3", 1, "k", samples=20_000).sensitivity, truth, power=0.2
        )


@pytest.mark.parametrize("leaps", [{}, {"scheme": "euler", "tau_max": 0.1}])
def test_counts_are_exact_up_to_the_largest(leaps):
    top = 2**53
    model = f"A => X; 50*A\n A = 3; X = {top - 3}"
    if leaps:
        model = f"X => Y; 2\n Y = 0; X = {top}"
    with warnings.catch_warnings(action="ignore"):  # of the constant sink
        tally = run(model, "simulate", f"X - {top}" + " + Y" * bool(leaps), 1, samples=200, **leaps)
    assert (tally.expectation.mean.item(), tally.expectation.m2.item()) == (0, 0)
    with pytest.raises(sd.SimulationError, match=r"Overflow.*2\^53"):
        run(f"=> X; 9\n X = {top - 2}", "simulate", "X", 1, samples=200, **leaps)


@pytest.mark.parametrize("rate", [1e17, 1e300])
def test_a_leap_too_large_to_count(rate):
    with pytest.raises(sd.SimulationError, match="Overflow"):
        run(
            f"=> X; {rate}\n X = 0", "simulate", "X", 1e10, samples=20, scheme="euler", tau_max=1e10
        )


@every_method
def test_a_negative_propensity_that_exact_paths_reach_is_refused(method):
    with pytest.raises(sd.SimulationError, match=r"make has a negative propensity.*X = 4"):
        run("make: => X; k - X\n X = 0; k = 3.5", method, "X", 5, "k", samples=100, **SETTINGS)


def test_rounding_is_no_negative_propensity():
    tally = run("=> X; 0.3 - 0.1*X\n X = 0", "simulate", "X", 1000, samples=100)
    assert tally.expectation.mean.item() == 3


@every_method
def test_a_kink_in_an_output_is_refused(method):
    with pytest.raises(sd.SimulationError, match=r"min\(X, k\) has no derivative by k"):
        run(TWO_PARTS, method, "min(X, k)", 1, "k", samples=100, **SETTINGS)


@every_method
def test_an_undefined_output_is_refused(method):
    with pytest.raises(sd.SimulationError, match="Output X/Y is not finite"):
        run(TWO_PARTS, method, "X/Y", 1, "k", samples=100, **SETTINGS)


@pytest.mark.parametrize("method", ["gt", "cgt"])
def test_girsanov_refuses_a_leak_of_zero_that_auto_handles(method):
    model = "make: => X; leak + X\n X = 0; leak = 0"
    with pytest.raises(sd.SimulationError, match=r"biased for leak.*make is 0 at X = 0.*eipa"):
        run(model, method, "X", 1, "leak", samples=100)
    pilot, tally = run_job(job_for(model, "auto", "X", 1, "leak"), 20_000)
    assert pilot.diagnostics.choices == ("ipa",)
    assert_agrees(tally.sensitivity, np.e - 1, power=0.03)


def test_auto_does_not_trust_girsanov_with_a_reaction_that_hardly_fires():
    pilot, tally = run_job(
        job_for("=> X; k\n => X; 5\n X = 0; k = 1e-7", "auto", "X", 1, "k"), 2000
    )
    assert pilot.diagnostics.choices == ("ipa",)
    assert_agrees(tally.sensitivity, 1.0, power=0.1)


def test_girsanov_samples_do_not_depend_on_the_other_thetas():
    alone = run("toggle_switch", "cgt", "U", 1, "beta", samples=1000).sensitivity
    together = run("toggle_switch", "cgt", "U", 1, ["gamma", "beta"], samples=1000).sensitivity
    np.testing.assert_allclose(together.mean[1], alone.mean[0], rtol=1e-12)


@every_method
def test_a_stop_is_heeded(method):
    stop = Event()
    stop.set()
    job = job_for("birth_death", method, "X", 1, "theta2", **SETTINGS)
    with pytest.raises(Stopped):
        ESTIMATORS[method].prepare(job, Stage(np.random.SeedSequence(1)), stop)


def test_memory_does_not_grow_with_events_or_pairs():
    def peak(time, pairs):
        job = job_for("birth_death", "eipa", "X", time, "theta2", M0=pairs, pilot_paths=16)
        run_job(job, 1)
        tracemalloc.start()
        run_job(job, 128)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(1000, 1000) < 1.2 * peak(10, 10)


def test_a_fault_that_only_an_auxiliary_path_meets_says_so():
    with pytest.raises(sd.SimulationError, match=r"negative propensity.*X = 4.*auxiliary path"):
        run("=> X; N - X\n X => ; X\n X = 0; N = 3", "eipa", "X", 5, "N", samples=500)
