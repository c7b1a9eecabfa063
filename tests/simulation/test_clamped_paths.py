import math

import pytest

import sensdask as sd

TWICE = 1 - 1.5 * math.exp(-0.5)  # the chance that a leap of 0.5 fires more than once
CLAMPED = TWICE / (1 - math.exp(-0.5))  # ... given that it is the first to fire at all


def sweep(text, method, client):
    with pytest.warns(sd.SensdaskWarning, match=r"share of paths.*clamped at zero"):
        return sd.sweep(
            sd.Model.from_antimony(text), theta="k", outputs="B", times=200, methods=method,
            tau_max=0.5, samples=4000, seed=1, client=client, progress=False,
        )  # fmt: skip


@pytest.mark.parametrize("method", ["tauipa", "taucfd", "taucrp"])
def test_idle_leaps_do_not_hide_clamped_paths(method, client):
    results = sweep("A => B; k*A\n A = 1; B = 0; k = 1", method, client)
    assert results.clamped < 0.01
    if method == "tauipa":  # whose auxiliary paths may be clamped more often
        assert results.clamped_paths.item() > CLAMPED - 0.03
    else:
        assert results.clamped_paths.item() == pytest.approx(CLAMPED, abs=0.03)


def test_auxiliary_paths_count_though_no_main_path_is_clamped(client):
    results = sweep("=> A; k\n A => B; A\n A = 0; B = 0; k = 0", "tauipa", client)
    assert results.clamped < 0.01
    assert results.clamped_paths.item() == pytest.approx(CLAMPED / 2, abs=0.01)
