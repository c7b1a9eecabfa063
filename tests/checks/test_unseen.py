"""Where a run cannot have seen what decides the value, its error bar is not called reliable."""

import numpy as np
import pytest

from tests.direct import assert_agrees, job_for, judged, run_job

LEAK = "=> X; eps\n {}\n X => ; X\n X = 10; eps = {}"
BIRTH_DEATH = "=> X; k\n X => ; g*X\n X = 0; k = 2; g = 1"


def outcome(*job, samples=10_000, **settings):
    pilot, tally = run_job(job_for(*job, **settings), samples)
    return tally.sensitivity, judged(pilot, tally).reliable.item()


@pytest.mark.parametrize("method", ["gt", "cgt", "auto"])
@pytest.mark.parametrize("eps", [1e-8, 1e-4, 0.2])
@pytest.mark.parametrize("other", ["", "=> X; 3 + eps"])
def test_girsanov_on_a_reaction_that_hardly_fires(method, eps, other):
    samples = 40_000 if eps == 0.2 else 10_000
    found, reliable = outcome(LEAK.format(other, eps), method, "X", 1, "eps", samples=samples)
    assert reliable == (method == "auto" or eps == 0.2)
    if reliable:
        assert_agrees(found, (1 + bool(other)) * (1 - np.exp(-1)), power=0.5)


@pytest.mark.parametrize("method", ["ecfd", "ecrp", "taucfd", "taucrp"])
def test_a_direct_term_does_not_hide_that_the_paths_never_parted(method):
    assert not outcome(BIRTH_DEATH, method, "g*X", 5, "g", h=1e-5, tau_max=0.02)[1]
    found, reliable = outcome(BIRTH_DEATH, method, "g*X", 5, "g", h=0.1, tau_max=0.02)
    assert reliable
    assert_agrees(found, 10 * np.exp(-5), power=0.2, scale=2)


@pytest.mark.parametrize("seed", range(3))
def test_a_direct_term_does_not_hide_that_all_pairs_met(seed):
    pilot, tally = run_job(job_for(BIRTH_DEATH, "eipa", "g*X", 2e4, "g"), 300, seed)
    assert not judged(pilot, tally).reliable


@pytest.mark.parametrize("method", ["eipa", "ecfd", "cgt", "auto"])
def test_a_direct_term_alone_is_reliable(method):
    found, reliable = outcome(BIRTH_DEATH + "; c = 3", method, "c*X", 5, "c", h=0.1)
    assert reliable
    assert_agrees(found, 2 * (1 - np.exp(-5)), power=0.05)
