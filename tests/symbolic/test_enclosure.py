"""Thinning is exact only if the bounds hold, and cheap only if they close in."""

import numpy as np
import pytest

import sensdask as sd
from sensdask.symbolic.algebra import evaluate, substitute
from sensdask.symbolic.enclosure import Enclosures
from sensdask.symbolic.expr import symbol

MODEL = sd.Model.from_antimony("=> X; t + v\n X = 0; t = 1; v = 1")
FUNCTIONS = "sin cos tan exp ln sqrt abs floor ceil tanh arctan arcsin arccos sinh cosh factorial"
FORMULAS = [f"{name}({inner})" for name in FUNCTIONS.split() for inner in ("t", "1 - v*t/3")]
FORMULAS += [f"(t - 2)^({n})" for n in (2, 3, -1, -2, -3, 0.5, -0.5, "v", "X", "t", "floor(t)")]
FORMULAS += """
    t^2.5; t^-2; t^v; 0.5^t; X^t; t^t; t^3/(2 + t^3); 1/(1 + (2/t)^4); (t - 1)/(t - 3); v/(t - v)
    -X/(1 + t); (t - 1)/(-1 - t); sin(t)/(2 + X); t/v; X*sin(t)*cos(2*t); v*t*exp(-t); -t*exp(t)
    (-1 - t)*(-2 - t)*(t - 2); min(t, 3 - t); max(sin(t), v); rem(t^2, 3); exp(-((t - 3)/0.1)^2)
    piecewise(t, sin(t) > 0, -t); piecewise(1, t*t <= 4 && X > 1, 2); piecewise(t, X > 1, 1 - t)
    piecewise(1, floor(t) == 2 || !(t > 1), 5); piecewise(3, floor(t) != X, 1)
    piecewise(sqrt(sin(t)), sin(t) > 0, 0); piecewise(1, xor(t > 1, t > v), 0)
""".replace("\n", ";").split(";")


@pytest.mark.parametrize("formula", [f.strip() for f in FORMULAS if f.strip()])
def test_bounds_hold_and_close_in(formula):
    rng, count = np.random.default_rng(1), 4000
    expr = substitute(MODEL.parse_output(formula), {})
    start = rng.uniform(0, 6, count) * (rng.uniform(size=count) > 0.05)
    width = 10 ** rng.uniform(-2, 1, count)
    width[: count // 4] = 1e-9
    state = {"X": rng.integers(0, 4, count), "v": rng.integers(-6, 7, count) / 2}
    ranges = {"t": (0.0, 20.0), "X": (0.0, 10.0), "v": (-5.0, 5.0)}
    ends = Enclosures("t", (symbol("a"), symbol("b")), ranges).of(expr)
    low, high = (evaluate(end, state | {"a": start, "b": start + width}) for end in ends)
    values = evaluate(expr, state | {"t": start + width * np.linspace(0, 1, 101)[:, None]})
    values = np.where(np.isfinite(values), values, np.nan)
    slack = 1e-12 * (1 + abs(values))
    assert not np.any((values < low - slack) | (values > high + slack))

    narrow = (width < 1e-8) & (start > 0) & (values[0] > 0) & (values[0] < 1e3)
    if formula.startswith(("(t - 2)^(floor", "factorial")):  # loose only for a negative argument
        narrow &= (start > 2) & (state["v"] < 0)
    with np.errstate(invalid="ignore"):
        assert np.all(high[narrow] - values[0][narrow] < 1e-4 * (1 + values[0][narrow]))
