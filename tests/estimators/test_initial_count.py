"""init(X), as a theta and in values, against closed forms."""

import json

import numpy as np
import pytest
import xarray as xr

import sensdask as sd
from sensdask.estimators.registry import ESTIMATORS

DECAY = "=> X; k\nX => Y; g*X\n=> Z; E\nspecies E = 2\nX = n; Y = 0; Z = 0; n = 3; k = 2; g = 0.5"


@pytest.fixture
def sweep(client):
    def sweep(text=DECAY, **keywords):
        defaults = {"outputs": "X", "times": 2, "theta": "init(X)", "samples": 4000, "seed": 1}
        model = sd.Model.from_antimony(text)
        return sd.sweep(model, **(defaults | keywords), client=client, progress=False)

    return sweep


def assert_close(estimate, stderr, truth):
    assert (stderr < 0.05 * abs(truth)).all()
    assert (abs(estimate - truth) <= 4 * stderr).all()


@pytest.mark.filterwarnings("ignore:A notable share")
def test_every_method_gives_the_effect_of_one_more(sweep):
    results = sweep(methods=list(ESTIMATORS), tau_max=0.5, times=[1, 2], atol=1e-12)
    leaps = results.method.str.startswith("tau")
    survival = xr.where(leaps, 0.75 ** (2 * results.time), np.exp(-results.time / 2))
    exact = results.where(~leaps, drop=True)
    assert_close(exact.sensitivity, exact.stderr, survival)
    assert_close(exact.expectation, exact.expectation_stderr, 4 - survival)
    assert results.reliable.all() and results.theta_value == 3 and results.step.isnull().all()


def test_leaps_keep_their_scheme(sweep):
    """Far from 0 nothing is clamped, and each Euler leap leaves 3/4 of the difference."""
    results = sweep(methods="tauipa", tau_max=0.5, values={"init(X)": 500}, samples=20_000)
    assert_close(results.sensitivity, results.stderr, 0.75**4)


def test_only_a_change_that_cannot_vary_is_reliable_without_any_spread(sweep):
    with pytest.warns(sd.SensdaskWarning, match="not reliable"):
        results = sweep(outputs=["X + Y", "Z", "X"], values={"g": 1e-9}).squeeze()
    assert results.sensitivity.values.tolist() == [1, 0, 1]
    assert results.reliable.values.tolist() == [True, True, False]


def test_a_species_that_starts_at_0_can_wake_a_reaction(sweep):
    results = sweep(theta="init(E)", outputs="Z", values={"init(E)": 0})
    assert_close(results.sensitivity, results.stderr, 2)


def test_an_event_at_time_0_sees_the_added_molecule(sweep):
    text = DECAY + "\nat (X > 3), t0 = false: Y = 1000"
    results = sweep(text, outputs="Y", times=0)
    assert results.sensitivity.item() == 1000 and results.expectation.item() == 0


def test_values_and_shared_paths(sweep):
    results = sweep(theta=["k", "init(X)"], methods="cgt", values={"init(X)": [0, 10]}).squeeze()
    survival = np.exp(-1)
    mean = 4 * (1 - survival) + results.init_X_value * survival
    assert_close(results.expectation, results.expectation_stderr, mean)
    truth = xr.DataArray([2 * (1 - survival), survival], dims="theta")
    assert (abs(results.sensitivity - truth) <= 4 * results.stderr).all()
    assert results.theta_value.values.tolist() == [[2, 2], [0, 10]]
    assert json.loads(results.attrs["settings"])["values"] == {"init(X)": [0, 10]}


def test_a_store_keeps_counts_apart_that_a_parameter_has_set(sweep, tmp_path):
    keywords = {"times": 0, "store": tmp_path / "s.zarr"}
    first = sweep(values={"n": [3, 5]}, **keywords)
    assert first.theta_value.values.tolist() == [[3, 5]]
    sweep(values={"n": 5, "init(X)": [3, 7]}, **keywords)
    starts = sd.open_results(keywords["store"]).expectation.squeeze().sortby("init_X_value")
    np.testing.assert_equal(starts.sel(n_value=5).values, [3, 5, 7])
    np.testing.assert_equal(starts.sel(n_value=3).values, [3, np.nan, np.nan])


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"theta": "n"}, r"n sets the initial count of X.*init\(X\)"),
        ({"theta": "X"}, r"X is a species.*init\(X\)"),
        ({"theta": "init(Q)"}, "Unknown species 'Q'"),
        ({"theta": "init(B)"}, "B is a species that is constant"),
        ({"values": {"init(X)": 2.5}}, "cannot be 2.5"),
        ({"values": {"init(X)": [1, -1]}}, "cannot be -1"),
        ({"values": {"init(Y)": 1, "init_Y": 2}}, "both be the coordinate init_Y_value"),
    ],
)
def test_refusals(sweep, keywords, cause):
    with pytest.raises(sd.SettingsError, match=cause):
        sweep(DECAY + "\nspecies $B = 1; init_Y = 0", **keywords)
