"""Calling a function again and again: its pilots, its threads, and what goes wrong."""

import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, get_task_stream
from hypothesis import given
from hypothesis import strategies as st

import sensdask as sd
from sensdask.simulation.lowering import lower
from sensdask.stats.batches import batch_sizes, batch_sums
from tests.function.closed_forms import MODEL, X, assert_within, jacobian, mean
from tests.function.manual import assert_has_least_noise, names_after

pytestmark = pytest.mark.filterwarnings("ignore::sensdask.SensdaskWarning")


def plain(**keywords):
    return sd.differentiable(MODEL, **{"outputs": "X", "times": 4} | keywords)


def walk(f, steps=4):
    points = [X * [1.05**n, 1] for n in range(steps)]
    return [[*f(x, 1), *f.jacobian(x, 1), *f.gradient(x, 2.0, 2)] for x in points]


def test_the_same_calls_give_the_same_numbers_wherever_they_run(client):
    common = {"outputs": ["X", "cv(X)"], "times": [5, 50], "samples": 30_000}
    alone = walk(plain(workers=1, **common), 2)
    np.testing.assert_equal(walk(plain(workers=3, **common), 2), alone)
    with get_task_stream(client) as stream:
        np.testing.assert_equal(walk(plain(client=client, **common), 2), alone)
    assert len(stream.data) > 6 * 4


def test_repeating_or_reordering_the_calls_at_one_point_changes_nothing():
    once, again = plain(), plain()
    for n in range(40):
        x = X * [1.01**n, 0.99**n]
        expected = once(x, n), once.jacobian(x, n)
        again.jacobian(x, n), again(x, n)
        np.testing.assert_equal((again(x, n), again.jacobian(x, n)), expected)
    assert once._sampler.tunings > 2


def test_seeds_differ_and_the_value_has_its_own_paths():
    f = plain(method="gt", outputs=["X", "k*X"], samples=1)
    assert len({f(X, seed).value[0, 0] for seed in range(20)}) > 5
    # By k, a sample of k*X is k times that of X, plus the count on the path that both share.
    slopes = np.array([f.jacobian(X, seed).value[:, 0, 0] for seed in range(300)])
    counts = [f(X, seed).value[0, 0] for seed in range(300)]
    assert abs(np.corrcoef(slopes[:, 1] - X[0] * slopes[:, 0], counts)[0, 1]) < 4 / 300**0.5


def test_a_drift_needs_few_pilots_and_keeps_the_variance_low():
    """At 2,000 molecules, the mean moves by several standard deviations between pilots."""
    f, ratios = plain(), []
    for n in range(60):
        x = np.array([1100 * 1.003**n, 0.5])
        found = f.jacobian(x, n)
        assert_within(found, jacobian(lambda x: mean(x, 4), x), power=0.01)
        if n % 10 == 9:
            ratios.append((found.stderr / plain().jacobian(x, n).stderr) ** 2)
    assert f._sampler.tunings <= 10
    assert np.mean(ratios) < 1.5


def test_a_guide_that_has_gone_stale_is_tuned_again():
    f = plain()
    fresh = plain().jacobian(X * [1, 1.18]).stderr
    errors = [f.jacobian(x, n).stderr for n, x in enumerate([X, *[X * [1, 1.18]] * 4])]
    assert errors[1].max() > 1.5 * fresh.max() > errors[-1].max()


def test_points_that_take_turns_keep_their_pilots():
    f = plain()
    for n in range(9):
        f.jacobian(X * [1, 2, 4][n % 3], n)
    assert f._sampler.tunings == 3


def test_new_values_and_weights_are_not_lowered():
    f = plain(outputs=[f"X == {n}" for n in range(40)], times=[1, 2])
    weights = np.random.default_rng(0).normal(size=(4, 40, 2))
    f.gradient(X * [1, 1.1], weights[0])
    before = lower.cache_info().misses
    for n, own in enumerate(weights):
        f.gradient(X * [1 + n / 100, 1.1], own * (own > -1))
    assert lower.cache_info().misses == before


def test_weights_that_last_get_a_guide_of_their_own():
    model = sd.Model.from_antimony("=> X; k\n X => ; g*X\n => Y; k\n X = 0; Y = 0; k = 10; g = 0.5")
    f = sd.differentiable(model, outputs=["X", "Y", "X^2", "Y^2", "X*Y"], times=4, samples=8000)
    f.gradient(X, [0, 1, 0, 0, 0])
    runs = [f.gradient(X, [1, 0, 0, 0, 0], n) for n in range(20)]
    assert np.all(runs[-1].stderr < 0.2 * runs[0].stderr)
    for run, power in ((runs[0], 0.3), (runs[-1], 0.02)):
        assert_within(run, jacobian(lambda x: mean(x, 4), X), power=power)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ([-1, 0.5], "At k = -1, g = 0.5: .*negative.*bounds or logarithms"),
        ([np.nan, 0.5], "k must be a finite number"),
        ([1e9, 0.5], r"raise max_steps\.$"),
    ],
)
def test_a_point_that_fails_leaves_the_function_usable(x, message):
    f = plain(max_steps=10_000)
    before = f.jacobian(X)
    for call in (f, f.jacobian, lambda x: f.gradient(x, 1)):
        with pytest.raises(sd.SimulationError, match=message):
            call(x)
    np.testing.assert_equal(f.jacobian(X), before)


def test_a_client_that_has_closed_is_named(client):
    with Client(client.scheduler.address, set_as_default=False) as own:
        f = plain(client=own, times=50, samples=300_000)
    with pytest.raises(sd.ClusterError, match="closed"):
        f(X)


def test_a_failure_on_a_cluster_is_the_same_error(client):
    model = sd.Model.from_antimony("=> X; k\n X => ; X*(c - X)/100\n X = 0; k = 10; c = 200")
    f = sd.differentiable(
        model, outputs="X", times=20, theta=["k", "c"], samples=50_000, client=client
    )
    with pytest.raises(sd.SimulationError, match="negative"):
        f([10, 60.5])
    assert f([10, 200]).reliable.all()


def test_an_unreliable_gradient_warns_once_and_only_if_it_is_used():
    f = plain(outputs=["X", "X > 45"])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert f.gradient(X, [1, 0]).reliable.all() and not caught
        for n in range(3):
            assert not f.gradient(X * 1.01**n, [0, 1], n).reliable.any()
            f.jacobian(X, n)
    (warning,) = caught
    assert "d X > 45 / d k at time 4 is not reliable" in str(warning.message)
    assert warning.filename == __file__


def test_a_copy_goes_on_alike(client):
    f = plain(client=client)
    f.jacobian(X)
    np.testing.assert_equal(walk(pickle.loads(pickle.dumps(f))), walk(f))


def test_threads_may_share_a_function():
    f, points = plain(), [X * [1 + n / 50, 1] for n in range(8)]
    with ThreadPoolExecutor(4) as pool:
        for x, found in zip(points, pool.map(f.jacobian, points), strict=True):
            assert_within(found, jacobian(lambda x: mean(x, 4), x), power=0.03)


def test_it_starts_no_cluster_and_names_a_missing_framework():
    program = """
import sys, psutil, sensdask as sd
sys.modules["jax"] = None
f = sd.differentiable("birth_death", times=1)
f.jacobian([10, 0.1])
assert not any(c.status == "LISTEN" for c in psutil.Process().net_connections())
assert "torch" not in sys.modules
f.jax([10, 0.1])
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stderr.strip().endswith('pip install "sensdask[jax]"'), done.stderr


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"method": "ecfd"}, "ecfd has a bias"),
        ({"methods": "auto"}, "Did you mean 'method'"),
        ({"seed": 1}, "Give it to each call"),
        ({"theta": ["k", "init(X)"]}, "init.X. is a count"),
        ({"theta": ["k", "g", "k"]}, "twice"),
        ({"theta": {"k", "g"}}, "not a set"),
        ({"theta": "kk"}, "Did you mean 'k'"),
        ({"values": {"k": [1, 2]}}, "must be one number"),
        ({"values": {"k": 3}, "theta": "k"}, "x sets it"),
        ({"times": None}, "times is missing"),
        ({"samples": 0}, "positive whole number"),
        ({"workers": 0}, "positive whole number"),
        ({"client": "tcp://127.0.0.1:1"}, "must be a dask.distributed.Client"),
    ],
)
def test_bad_keywords(keywords, message):
    with pytest.raises(sd.SettingsError, match=message):
        plain(**keywords)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f([1, 2, 3]), "one value for each of k, g"),
        (lambda f: f([X, X]), "use a loop or vmap"),
        (lambda f: f({"k": 1, "g": 2}), "real numbers"),
        (lambda f: f(X, seed=-1), "seed must be"),
        (lambda f: f.gradient(X, [1, 2]), r"of shape \(2, 2\), not \(2,\)"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(sd.SettingsError, match=message):
        call(plain(outputs=["X", "X^2"], times=[1, 2]))


@given(st.lists(st.integers(1, 400), min_size=1, max_size=4))
def test_batch_sizes_count_what_the_sums_hold(blocks):
    sums = sum(batch_sums(np.ones((2, size))) for size in blocks)
    assert np.array_equal(sums[:, 0], batch_sizes(blocks)) and sums.sum() == 2 * sum(blocks)


def test_the_manuals_example_finds_the_least_noise():
    assert_has_least_noise(np.exp(names_after()["best"].x))
