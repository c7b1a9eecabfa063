import numpy as np
import pytest

import sensdask as sd
from tests.function.closed_forms import MODEL, X, assert_mean_is, chances, jacobian, mean
from tests.function.manual import exact_mean_and_cv, names_after

jax = pytest.importorskip("jax")
jnp = jax.numpy
pytestmark = pytest.mark.filterwarnings("ignore::sensdask.SensdaskWarning")
TIMES = [1, 3]


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    jax.config.update("jax_enable_x64", request.param == "float64")  # callbacks' threads see this
    yield request.param
    jax.config.update("jax_enable_x64", False)


@pytest.fixture(params=[1, 5], ids=["by the Jacobian", "by a weighted sum"])
def f(request):
    outputs = [f"X + {n}" for n in range(request.param)]
    return sd.differentiable(MODEL, outputs=outputs, times=TIMES, samples=4000)


def close(found, truth, f, x):
    """Within four of the errors that the weakest guide, which is none, would leave."""
    plain = sd.differentiable(MODEL, outputs="X", times=TIMES, samples=4000, method="cgt")
    allowed = 4 * plain.jacobian(x).stderr[0]
    assert np.all(np.abs(found - truth) < allowed) and np.all(allowed < 0.3 * np.abs(truth))


def test_it_gives_the_numbers_of_the_plain_calls(f, precision):
    x, weights = jnp.asarray(X), np.arange(2.0 * len(f.outputs)).reshape(-1, 2)
    loss = jax.value_and_grad(lambda x, seed: jnp.sum(weights * f.jax(x, seed)))
    for value, gradient in (loss(x, 3), jax.jit(loss)(x, 3), jax.jit(lambda x: loss(x, 3))(x)):
        assert value.dtype == gradient.dtype == precision
        assert float(value) == pytest.approx(np.sum(weights * f(X, 3).value), rel=1e-5)
        assert np.asarray(gradient) == pytest.approx(f.gradient(X, weights, 3).value, rel=1e-5)


def test_through_a_network_that_makes_the_rates(f, precision):
    def rates(layer, dose):
        return jnp.asarray(X) * jnp.exp(jnp.tanh(layer @ jnp.array([1.0, dose])))

    def loss(layer, expected):
        doses, seeds = jnp.array([0.0, 0.5, 1.0]), jnp.arange(3)
        return jnp.sum(jax.vmap(lambda d, seed: expected(rates(layer, d), seed))(doses, seeds) ** 2)

    layer = jnp.array([[0.1, 0.3], [-0.2, 0.2]])
    exact = jax.grad(loss)(layer, lambda x, _: x[0] / x[1] * -jnp.expm1(-x[1] * jnp.array(TIMES)))
    gradient = jax.jit(jax.grad(lambda w, n: loss(w, lambda x, s: f.jax(x, s + 3 * n)[0])))
    runs = np.array([gradient(layer, n) for n in range(30)])
    assert_mean_is(runs, np.asarray(exact), power=0.03 * np.abs(exact))


def test_jacobians(f, precision):
    kinds = [jax.jacobian, jax.jacfwd] if len(f.outputs) == 1 else [jax.jacobian]
    for kind in kinds:
        found = jax.jit(kind(f.jax))(jnp.asarray(X), 0)
        assert found.shape == (len(f.outputs), 2, 2)
        close(np.asarray(found), jacobian(lambda x: mean(x, TIMES), X), f, X)


def test_seeds_as_keys_in_a_scan_and_beyond_32_bits():
    f, x = sd.differentiable(MODEL, outputs="X", times=1), jnp.asarray(X)
    keys = jax.random.split(jax.random.key(0), 3)
    by_key = jax.lax.scan(lambda _, key: (None, f.jax(x, key)), None, keys)[1]
    assert len(set(np.ravel(by_key))) == 3
    assert by_key[0] == f.jax(x, keys[0]) == f.jax(x, jax.random.key_data(keys[0]))
    assert f.jax(x, 2**40 + 1) == np.float32(f(X, 2**40 + 1).value) != f.jax(x, 1)
    with pytest.raises(sd.SettingsError, match="seed must be one whole number or one key"):
        f.jax(x, jnp.arange(3))


def test_the_gradient_of_a_squared_loss_is_unbiased_at_four_samples():
    f = sd.differentiable(MODEL, outputs="X < 8", times=1, samples=4, method="gt")
    gradient = jax.grad(lambda x, seed: jnp.sum((f.jax(x, seed) - 0.47) ** 2))
    runs = jax.jit(jax.vmap(gradient, (None, 0)))(jnp.asarray(X), jnp.arange(1500))
    exact = jacobian(lambda x: (chances(x, range(8), [1]).sum() - 0.47) ** 2, X)
    assert_mean_is(np.asarray(runs), exact, power=[0.01, 0.1])  # shared paths add -0.03 by k


def test_a_second_derivative_is_refused(f):
    def loss(x):
        return jnp.sum(f.jax(x, 0) ** 2)

    for second in (jax.hessian(loss), jax.grad(lambda x: jax.grad(loss)(x)[0])):
        with pytest.raises(sd.SettingsError, match="second derivative"):
            second(jnp.asarray(X))


def test_a_point_that_fails(f):
    gradient = jax.grad(lambda x: jnp.sum(f.jax(x, 0)))
    with pytest.raises(sd.SimulationError, match="negative"):
        gradient(jnp.array([-1.0, 1.0]))
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="negative"):
        jax.jit(gradient)(jnp.array([-1.0, 1.0])).block_until_ready()
    assert np.isfinite(jax.jit(gradient)(jnp.asarray(X))).all()


def test_a_key_is_no_seed_for_a_plain_call():
    with pytest.raises(sd.SettingsError, match="seed must be a number"):
        sd.differentiable(MODEL, times=1)(X, jax.random.key(0))


def test_the_manuals_example_agrees_with_the_master_equation():
    def loss(logarithms):
        mean, cv = exact_mean_and_cv(*np.exp(logarithms))
        return 10 * np.log(mean / 30) ** 2 + np.log(cv)

    start, steps = np.log([15, 20]), 1e-4 * np.eye(2)
    exact = [(loss(start + step) - loss(start - step)) / 2e-4 for step in steps]
    # The standard errors are 0.012 and 0.038.
    assert np.all(np.abs(np.asarray(names_after("jax")["gradient"]) - exact) < [0.05, 0.15])
