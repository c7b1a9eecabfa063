import json
import warnings

import numpy as np
import pytest

import sensdask as sd
from sensdask.execution import cursor, plan
from sensdask.interface import resume
from tests.toys import MODEL, assert_same_estimates


@pytest.fixture
def store(tmp_path):
    return tmp_path / "s.zarr"


def test_the_same_sweep_again_computes_nothing_and_keeps_its_seed(toys, store):
    first = toys.sweep(store=store, seed=None, pilot_paths=7)
    toys.pilots.clear(), toys.blocks.clear()
    assert toys.sweep(store=store, seed=None).identical(first)
    assert_same_estimates(toys.sweep(store=store, seed=None, samples=10), first)
    assert not toys.pilots and not toys.blocks


def test_more_samples_redo_only_the_partial_block(toys, store):
    toys.sweep(store=store, samples=250)
    toys.pilots.clear(), toys.blocks.clear()
    more = toys.sweep(store=store, samples=420)
    assert sorted(block[1:] for block in toys.blocks) == [(2, 100), (3, 100), (4, 20)]
    assert not toys.pilots
    assert_same_estimates(more, toys.sweep(samples=420))


def test_the_partial_block_is_kept_until_it_is_replaced(toys, store):
    first = toys.sweep(store=store, samples=250)
    toys.before_block = lambda job, block, stop: 1 / 0
    with pytest.raises(sd.SimulationError):
        toys.sweep(store=store, samples=1000)
    kept = sd.open_results(store)
    assert kept.samples.item() == 250 and kept.sensitivity.item() == first.sensitivity.item()


def test_a_tighter_tolerance_ends_where_a_fresh_run_would(toys, store):
    loose = toys.sweep(store=store, atol=0.04, samples=None)
    tight = toys.sweep(store=store, atol=0.02, samples=None)
    assert loose.samples.item() < tight.samples.item()
    assert_same_estimates(tight, toys.sweep(atol=0.02, samples=None))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"methods": "ecfd"}, {"methods": ["eipa", "ecfd"]}),
        ({"methods": "gt"}, {"methods": "gt", "theta": ["g", "k"]}),
        ({}, {"M0": [5, 10, 20]}),
        ({}, {"methods": ["eipa", "tauipa"], "tau_max": [0.5, 0.25]}),
        ({"methods": "ecfd", "h": 0.1}, {"methods": "ecfd", "h": [0.1, 0.2]}),
        ({}, {"values": {"k": [5, 10]}}),
        ({"values": {"g": 1}}, {"values": {"k": [10, 20], "g": [1, 2]}}),
    ],
)
def test_a_wider_sweep_computes_only_what_is_missing(toys, store, first, second):
    toys.sweep(store=store, **first)
    toys.blocks.clear()
    wider = toys.sweep(store=store, **second)
    drawn = sum(count * len(job.thetas) for job, _, count in toys.blocks)
    toys.blocks.clear()
    assert_same_estimates(wider, toys.sweep(**second))
    assert drawn == sum(count * len(job.thetas) for job, _, count in toys.blocks) - 250
    assert sd.open_results(store).identical(wider)


def test_stored_cells_outlive_a_sweep_that_does_not_ask_for_them(toys, store):
    first = toys.sweep(store=store, methods=["eipa", "ecfd"], M0=[5])
    both = toys.sweep(store=store, methods="ecfd", theta="g", h=0.01, values={"k": 20})
    assert both.k_value.values.tolist() == [10, 20] and both.M0.values.tolist() == [5]
    assert np.array_equal(both.h, [np.nan, 0.01], equal_nan=True)  # NaN is the default h
    kept = both.sel(theta="k", k_value=10).isel(h=0)
    assert np.array_equal(kept.sensitivity.values.ravel(), first.sensitivity.values.ravel())
    assert both.samples.sel(estimator="ecfd", theta="g", k_value=20, h=0.01).item() == 250

    never_asked = both.sel(estimator="eipa", theta="g")
    assert (never_asked.samples == 0).all() and never_asked.sensitivity.isnull().all()
    assert not never_asked.done.any()
    assert [run["theta"] for run in json.loads(both.attrs["history"])] == [["k"], ["g"]]


def test_no_cap_stays_on_the_axis_once_an_estimate_has_used_it(toys, store):
    toys.sweep(store=store, methods="tauipa", scheme="adaptive")
    results = toys.sweep(store=store, methods="tauipa", tau_max=0.5, aux_tau_max=0.25)
    assert results.tau_max.values.tolist() == [np.inf, 0.5]
    assert results.scheme.values.tolist() == ["adaptive", "euler"]
    assert results.done.sum() == 2


def test_outputs_may_be_reordered_or_respaced(toys, store):
    first = toys.sweep(store=store, outputs=["X", "2*X"])
    assert_same_estimates(toys.sweep(store=store, outputs=["2 * X", "X"]), first)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": MODEL.replace("k = 10", "k = 11")}, "k is 10.0 there and 11.0 here"),
        ({"model": MODEL.replace("g*X", "g*X^2")}, "model differs .in the reaction"),
        ({"model": MODEL.replace("X = 0", "X = 1")}, "initial count of X"),
        ({"seed": 2}, "its seed is 1, not 2"),
        ({"outputs": "X^2"}, r"its outputs are \[X\], not \[X\^2\]"),
        ({"times": [1, 2]}, r"its times are \[1.0\], not \[1.0, 2.0\]"),
        ({"pilot_paths": 5}, "its pilot_paths is"),
    ],
)
def test_a_different_sweep_is_refused(toys, store, change, message):
    first = toys.sweep(store=store)
    with pytest.raises(sd.StoreError, match=message):
        toys.sweep(store=store, **change)
    assert sd.open_results(store).identical(first)


def test_another_sampler_version_adds_distinct_blocks(toys, store, monkeypatch):
    toys.sweep(store=store, samples=250)
    for module in (cursor, plan, resume):
        monkeypatch.setattr(module, "SAMPLER_VERSION", module.SAMPLER_VERSION + 1)
    toys.pilots.clear(), toys.blocks.clear()
    with pytest.warns(sd.SensdaskWarning, match="other random streams"):
        results = toys.sweep(store=store, samples=400)
    assert results.samples.item() == 400 and len(toys.pilots) == 1
    assert sorted(block[1:] for block in toys.blocks) == [(3, 100), (4, 50)]


def test_samples_that_may_be_biased_are_warned_of_for_as_long_as_they_count(
    store, client, monkeypatch
):
    def sweep(samples):
        with warnings.catch_warnings(record=True, action="always") as said:
            results = sd.sweep(
                "birth_death", outputs="var(time_average(X))", times=2, theta="theta1",
                samples=samples, seed=1, store=store, client=client, progress=False,
            )  # fmt: skip
        return results.attrs["sampler_version"], any("new store" in str(w.message) for w in said)

    with monkeypatch.context() as older:
        for module in (cursor, plan, resume):
            older.setattr(module, "SAMPLER_VERSION", 2)
        assert sweep(600) == (2, False)
    assert sweep(600) == (2, True)
    assert sweep(601) == sweep(601) == (plan.SAMPLER_VERSION, True)
