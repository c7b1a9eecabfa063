import itertools

import numpy as np
import pytest

from sensdask.symbolic.expr import Expr, symbol
from tests.kernels.probes import on_tape

ULP = np.finfo(float).eps
TINIEST = np.finfo(float).smallest_subnormal
SPECIAL = [0.0, -0.0, 1.0, -1.0, 0.5, -0.5, 2.0, -2.0, 3.0, -3.0, np.inf, -np.inf, np.nan]
SPECIAL += [TINIEST, np.finfo(float).max, -np.finfo(float).max]


def ours(op, *args):
    values = dict(zip("xy", args, strict=False))
    return on_tape(Expr(op, tuple(map(symbol, values))), values)


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def test_log_over_every_exponent():
    rng = np.random.default_rng(1)
    any_bits = rng.integers(1, 0x7FF0 << 48, 500_000).view(float)
    subnormal = rng.integers(1, 1 << 52, 10_000).view(float)
    near_one = 1 + rng.normal(size=100_000) * 10 ** rng.uniform(-16, -1, 100_000)
    x = np.concatenate([any_bits, subnormal, near_one, rng.uniform(0.5, 2, 100_000), SPECIAL])
    np.testing.assert_allclose(ours("log", x), np.log(x), rtol=6 * ULP)


def test_exp_from_underflow_to_overflow():
    rng = np.random.default_rng(2)
    small = rng.normal(size=100_000) * 10 ** rng.uniform(-20, 0, 100_000)
    edges = [709.78, 709.79, -708.4, -745.1, -745.2, 700.0, -700.0, 1e5, -1e5]
    x = np.concatenate([rng.uniform(-760, 720, 500_000), small, edges, SPECIAL])
    np.testing.assert_allclose(ours("exp", x), np.exp(x), rtol=3 * ULP, atol=TINIEST)


@pytest.mark.parametrize("op", ["sin", "cos"])
def test_sine_and_cosine_near_their_zeros_and_far_out(op):
    rng = np.random.default_rng(4)
    zeros = np.pi / 2 * rng.integers(-(10**6), 10**6, 50_000)
    sizes = np.sort(10 ** rng.uniform(-20, 12, 200_000)) * rng.choice([-1, 1], 200_000)
    x = np.concatenate([rng.uniform(-10, 10, 200_000), zeros, sizes, SPECIAL])
    np.testing.assert_allclose(ours(op, x), getattr(np, op)(x), rtol=3 * ULP, atol=1e-27)


def test_pow_is_as_good_as_its_condition_allows():
    rng = np.random.default_rng(3)
    x = np.concatenate([10 ** rng.uniform(-300, 300, 200_000), rng.integers(2, 1000, 200_000)])
    y = rng.uniform(-700, 700, len(x)) * rng.uniform(size=len(x)) ** 4 / np.log(x)
    error = np.abs(ours("pow", x, y) / x**y - 1)
    assert np.all(error <= (3 + 5 * np.abs(y * np.log(x))) * ULP)


def test_pow_of_special_and_negative_numbers():
    x, y = np.array(list(itertools.product(SPECIAL, repeat=2))).T
    finite_or_far = ~((np.abs(x) > 1e300) & np.isfinite(x) & (np.abs(y) == 1))
    x, y = x[finite_or_far], y[finite_or_far]  # within rounding of overflow, either is right
    np.testing.assert_allclose(ours("pow", x, y), np.float_power(x, y), rtol=1e-12, atol=TINIEST)
