"""Values, Jacobians and weighted gradients against closed forms."""

import numpy as np
import pytest

import sensdask as sd
from tests import master_equation
from tests.function.closed_forms import (
    MODEL,
    X,
    assert_mean_is,
    assert_within,
    chances,
    jacobian,
    mean,
)

pytestmark = pytest.mark.filterwarnings("ignore::sensdask.SensdaskWarning")
BINS, TIMES = range(40), [1, 2, 4]
HISTOGRAM = [f"X == {n}" for n in BINS]


@pytest.mark.parametrize("method", ["auto", "guided", "cgt", "gt", "eipa"])
def test_every_method_with_a_pilot_from_other_values(method):
    def truth(x):
        return np.array([m := mean(x, [3, 1]), m, x[0] * m])

    outputs = ["X", "var(X)", "k*X"]
    f = sd.differentiable(MODEL, outputs=outputs, times=[3, 1], method=method, samples=60_000)
    f.jacobian(X * [1.04, 0.97]), f(X * [1.04, 0.97])
    tunings, weights = f._sampler.tunings, np.array([[3, -2], [1, 0], [0, 0.3]])
    assert_within(f(X, 1), truth(X), power=0.02)
    assert_within(f.jacobian(X, 1), jacobian(truth, X), power=0.15)
    assert_within(f.gradient(X, weights, 2), np.tensordot(weights, jacobian(truth, X)), power=0.2)
    assert f._sampler.tunings == tunings


def test_a_statistic_uses_the_parameters_of_its_own_call():
    def truth(x):
        return mean(x, [[2]]) ** 2 / x[0]

    f = sd.differentiable(MODEL, outputs="mean(X)^2/k", times=2)
    f(X * [1.1, 1])
    assert_within(f(X), truth(X), power=0.01)
    assert_within(f.jacobian(X), jacobian(truth, X), power=0.02)
    assert f._sampler.tunings == 1


def test_the_steady_state():
    def truth(x):
        return np.array([[x[0] / x[1]], [(x[0] / x[1]) ** -0.5]])

    f = sd.differentiable(MODEL, outputs=["X", "cv(X)"], times="steady", samples=4000)
    f(X * 1.02)
    assert_within(f(X), truth(X), power=0.01)
    assert_within(f.gradient(X, [1, 100]), [1, 100] @ jacobian(truth, X)[:, 0], power=0.1)
    assert f._sampler.tunings == 2


def test_a_small_step_towards_a_critical_point_gets_a_longer_burn_in():
    model = sd.Model.from_antimony("=> X; 0.05; X => 2 X; b*X; X => ; X; X = 0; b = 0.97")
    f = sd.differentiable(model, outputs="X", times="steady", samples=2000)
    f([0.965], 8)
    assert_within(f([0.9935], 8), np.array([[0.05 / 0.0065]]), power=0.05)


def test_a_guide_from_across_a_switch_adds_little_noise():
    model = sd.Model.from_antimony("=> X; a + k*X^4/(K^4 + X^4); X => ; X; X = 0; a=4; k=30; K=15")
    question = {"outputs": ["X", "var(X)"], "times": [2, 5, 10], "theta": ["a", "k", "K"]}
    fresh, kept = (sd.differentiable(model, **question) for _ in range(2))
    kept([4, 30, 15])
    own, other = ([f([3.4, 26, 17.5], n).stderr[1, -1] for n in range(40)] for f in (fresh, kept))
    assert np.median(other) < 2 * np.median(own)


def test_a_fano_factor_allows_for_the_path_with_two_firings_that_was_not_met():
    model = sd.Model.from_antimony("=> X; k; X = 0; k = 0.01")
    f = sd.differentiable(model, outputs="fano(X)", times=1, samples=4000, method="cgt")
    found = [f([0.01], seed) for seed in range(20)]
    assert all(abs(each.value - 1) < 4 * each.stderr < 0.5 for each in found)


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_weights_of_any_size(size):
    f = sd.differentiable(MODEL, outputs="X", times=[1, 3])
    plain, scaled = f.gradient(X, 1.0), f.gradient(X, size)
    assert np.array(scaled[:2]) / size == pytest.approx(np.array(plain[:2]))


def test_arrays_follow_the_order_given_and_time_0_is_exact():
    def truth(x):
        m = mean(x[::-1], [2, 0, 1, 2])
        return np.array([m + x[0], m, m + x[0]])

    f = sd.differentiable(
        MODEL, outputs=["X + g", "X", "X + g"], times=[2, 0, 1, 2], theta=["g", "k"]
    )
    x, weights = X[::-1], np.arange(12.0).reshape(3, 4)
    assert (f.theta, f.times) == (("g", "k"), (2, 0, 1, 2))
    assert_within(f(x), truth(x), power=0.01)
    assert_within(found := f.jacobian(x), jacobian(truth, x), power=0.03)
    assert found.reliable.all() and f(x).reliable.all() and not found.stderr[:, 1].any()
    assert f.gradient(x, weights).value == pytest.approx(np.tensordot(weights, found.value))


def test_other_values_and_initial_counts():
    f = sd.differentiable(MODEL, outputs="X", times=2, theta="g", values={"k": 3, "init(X)": 7})
    assert_within(f(1.0), mean([3, 1], 2) + 7 * np.exp(-2), power=0.01)


def test_a_rate_that_reaches_0_keeps_its_derivative():
    f = sd.differentiable(MODEL, outputs="X", times=2, samples=4000)
    for k in (1.0, 0.0, 1e-9, 1.0):
        assert_within(f.jacobian([k, 0.5]), [mean([1, 0.5], 2), k * (8 / np.e - 4)], power=0.1)


def test_a_score_that_loses_its_meaning_nearby_is_given_up():
    """At N = 4.5 the rate is never 0 where the reaction can fire. At 4 it is, with a slope."""
    model = sd.Model.from_antimony("=> X; (X < 5)*(N - X)\n X => ; X\n X = 0; N = 4.2")
    f = sd.differentiable(model, outputs="X", times=2, theta="N", samples=20_000)
    reactions = [((1,), lambda x, p: (x[0] < 5) * (p["N"] - x[0])), ((-1,), lambda x, p: x[0])]
    for value in (4.2, 4.0):
        question = reactions, [0], {"N": value + 1e-5}, lambda x, p: x[0], 2, "N"
        assert_within(f.jacobian(value), master_equation.difference(*question), power=0.05)


@pytest.mark.parametrize("method", ["auto", "cgt", "eipa"])
def test_a_weighted_histogram_as_its_weights_change(method):
    f = sd.differentiable(MODEL, outputs=HISTOGRAM, times=TIMES, samples=10**5, method=method)
    slopes, counts = jacobian(lambda x: chances(x, BINS, TIMES), X), np.array(BINS)[:, None]
    smooth = np.cos(counts / 4 + TIMES)
    for seed, weights in enumerate([smooth, 1e-6 * smooth, -smooth, (counts > 9) * [1.0, 0, 3]]):
        found = f.gradient(X, weights, seed)
        assert_within(found, np.tensordot(weights, slopes), power=0.4)
        assert found.reliable.all()
    assert_within(f(X), chances(X, BINS, TIMES) * (f(X).value > 0), power=0.15)


def test_a_sum_over_several_species_and_kinds_of_output():
    def truth(x):
        m, t = mean(x, TIMES), np.array(TIMES)
        average = (x[0] * t - m) / x[1] / t
        return np.array([m, m + m**2, x[1] * m, average, x[0] * t, m])

    model = sd.Model.from_antimony("b: => X; k\n X => ; g*X\n X = 0; k = 10; g = 0.5")
    outputs = ["X", "X^2", "g*X", "time_average(X)", "firings(b)", "mean(X)"]
    f = sd.differentiable(model, outputs=outputs, times=TIMES, samples=4000)
    weights = np.random.default_rng(0).normal(size=(2, 6, 3)) * [[1], [0.05], [1], [1], [1], [1]]
    for own in weights:
        assert_within(f.gradient(X, own), np.tensordot(own, jacobian(truth, X)), power=0.5)


def test_a_large_weight_on_a_bin_that_no_path_reaches_is_not_reliable():
    f = sd.differentiable(MODEL, outputs=HISTOGRAM, times=4, samples=2000)
    weights = np.array(BINS, float)
    assert f.gradient(X, weights).reliable.all()
    weights[38] = 1e7  # at a chance of 6e-6, it is most of the gradient
    with pytest.warns(sd.SensdaskWarning, match="not reliable"):
        assert not f.gradient(X, weights).reliable.any()


def test_a_value_that_rests_on_few_paths_is_not_reliable():
    f = sd.differentiable(MODEL, outputs=["X > 40", "X > 29", "X > 17", "k"], times=4)
    assert f(X).reliable.ravel().tolist() == [False, False, True, True]


@pytest.mark.parametrize(
    ("outputs", "method", "weights", "truth"),
    [
        (["X"], "cgt", [[1, -1]], lambda m: m),
        (["X", "var(X)"], "cgt", [[1, 1], [-0.3, -0.3]], lambda m: np.r_[m, m]),
        (["X", "fano(X)"], "auto", [[0, 0], [1, -1]], lambda m: np.r_[m, m / m]),
        ([f"{n}*X" for n in range(1, 6)], "auto", np.outer([1, 0, 0, 0, 1], [1, -1]),
         lambda m: np.arange(1, 6)[:, None] * m),
    ],
    ids=["two times", "two outputs", "a statistic", "a sum"],
)  # fmt: skip
def test_the_error_of_a_gradient_counts_what_its_terms_share(outputs, method, weights, truth):
    times = [2, 2.05]
    f = sd.differentiable(MODEL, outputs=outputs, times=times, method=method, samples=2000)
    exact = np.tensordot(weights, jacobian(lambda x: truth(mean(x, [times])), X))
    runs = [f.gradient(X, weights, seed) for seed in range(200)]
    scores = np.array([(run.value - exact) / run.stderr for run in runs])
    assert np.all(np.abs(scores.std(axis=0) - 1) < 0.2)  # four standard errors
    assert np.all(np.abs(scores.mean(axis=0)) < 0.3)


@pytest.mark.parametrize("method", ["auto", "cgt"])
def test_the_gradient_of_a_squared_loss_is_unbiased_at_four_samples(method):
    """On shared paths, the covariance of value and derivative would add about 0.17 by k."""

    def truth(x):
        return chances(x, range(8), [1]).sum(axis=0)

    f = sd.differentiable(MODEL, outputs="100*(X < 8)", times=1, method=method, samples=4)
    gradients = [f.gradient(X, 2 * (f(X, n).value - 40), n).value for n in range(1500)]
    exact = jacobian(lambda x: (100 * truth(x) - 40) ** 2, X)[0]
    assert_mean_is(np.array(gradients), exact, power=np.abs(exact))
