import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sensdask.symbolic.algebra import apply, evaluate
from sensdask.symbolic.bounds import bounds
from sensdask.symbolic.expr import LIBM, const, symbol
from tests.kernels.probes import on_tape

X, Y = symbol("x"), symbol("y")
COUNTS = np.array(np.meshgrid([0, 1, 2, 3, 7, 40], [0, 1, 2, 5, 300])).reshape(2, -1).astype(float)
VALUES = dict(zip("xy", COUNTS, strict=True))

# Exact operations only, so that no rounding can tip a condition.
exact_exprs = st.recursive(
    st.sampled_from([X, Y, *map(const, [0, 1, 2, -1, 0.5, 3, -4])]),
    lambda inner: st.one_of(
        st.builds(apply, st.sampled_from(["abs", "floor", "not"]), inner),
        st.builds(apply, st.sampled_from(["add", "mul", "select"]), inner, inner, inner),
        st.builds(apply, st.sampled_from(["add", "mul", "min", "max", "and", "or"]), inner, inner),
        st.builds(apply, st.sampled_from(["lt", "le", "eq", "ne"]), inner, inner),
        st.builds(apply, st.just("div"), inner, st.sampled_from([const(2), const(-4)])),
        st.builds(apply, st.just("pow"), inner, st.just(const(2))),
    ),
    max_leaves=8,
)
any_exprs = st.one_of(
    exact_exprs,
    st.builds(apply, st.sampled_from(["exp", "log", "sqrt"]), exact_exprs),
    st.builds(apply, st.sampled_from(["div", "pow"]), exact_exprs, exact_exprs),
    st.builds(lambda a, b: apply("add", apply("div", a, b), const(3)), exact_exprs, exact_exprs),
)


@settings(max_examples=400)
@given(any_exprs, st.booleans())
def test_the_tape_computes_what_numpy_does(expr, with_tables):
    expected = np.broadcast_to(evaluate(expr, VALUES), COUNTS[0].shape)
    found = on_tape(expr, VALUES, counts=["x", "y"] if with_tables else [])
    infinite = np.isinf(expected)  # the sign of 1/0 hangs on the sign of a zero
    assert np.isinf(found[infinite]).all()
    np.testing.assert_allclose(found[~infinite], expected[~infinite], rtol=1e-11, atol=1e-300)


@settings(max_examples=300)
@given(any_exprs)
def test_bounds_hold_every_value_or_admit_to_nothing(expr):
    low, high = bounds(expr, {"x": (0.0, 40.0), "y": (0.0, 300.0)})
    values = evaluate(expr, VALUES)
    if not np.isnan(low):
        assert not np.isnan(values).any()
        finite = np.extract(np.isfinite(values), values)
        assert np.all((low <= finite + 1e-9 * abs(finite)) & (finite - 1e-9 * abs(finite) <= high))


@pytest.mark.parametrize("op", LIBM)
def test_functions_of_the_c_library(op):
    values = {"x": np.linspace(0.05, 0.95, 19)}
    np.testing.assert_allclose(on_tape(apply(op, X), values), evaluate(apply(op, X), values), 1e-13)


def test_counts_past_the_end_of_a_table():
    hill = apply("div", const(50), apply("add", const(1), apply("pow", X, const(2.5))))
    x = np.r_[np.arange(16_360.0, 16_410), np.arange(14), 1e9, 2.0**53]
    np.testing.assert_allclose(on_tape(hill, {"x": x}, ["x"]), 50 / (1 + x**2.5), rtol=1e-13)
