import math
import pickle
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from sensdask.model.model import Model, Reaction
from sensdask.symbolic.algebra import add, apply, evaluate, mul, select, substitute
from sensdask.symbolic.derivative import derivative, has_kink
from sensdask.symbolic.expr import ZERO, const, symbol, walk
from sensdask.symbolic.formula import parse_formula
from sensdask.symbolic.printing import to_text

SEEDED = settings(max_examples=200, derandomize=True, deadline=None, database=None)


def parse(text):
    return parse_formula(text, ["x", "y", "k", "K", "n"], "the formula")


def slope(text, name, **values):
    return evaluate(derivative(parse(text), name), values)


def central(expr, name, values, h):
    up, down = (evaluate(expr, values | {name: values[name] + step}) for step in (h, -h))
    with np.errstate(all="ignore"):
        return (up - down) / (2 * h)


def formulas():
    def grow(parts):
        unary = "exp log sqrt abs sin cos tan atan tanh asin acos factorial sinh arcsinh -"
        binary = ["{} + {}", "{} - ({})", "({})*({})", "({})/({})", "({})^({})", "min({}, {})"]
        binary += ["max({}, {})", "piecewise({}, y > 1 || (x < 2 && y == 0), {})"]
        return st.builds("{}({})".format, st.sampled_from(unary.split()), parts) | st.builds(
            str.format, st.sampled_from(binary), parts, parts
        )

    return st.recursive(st.sampled_from(["k", "k", "x", "y", "2", "0.3"]), grow, max_leaves=7)


POINTS = st.fixed_dictionaries(
    {"k": st.sampled_from([0.37, 0.81, 1.9]), "x": st.integers(0, 4), "y": st.integers(0, 3)}
)


@SEEDED
@given(formulas(), POINTS)
def test_derivatives_match_finite_differences(text, values):
    expr = parse(f"k*({text})")
    assume(all(abs(evaluate(node, values)) < 1e4 for node in walk(expr)))
    coarse, fine = (central(expr, "k", values, h) for h in (1e-4, 1e-5))
    assume(np.isclose(coarse, fine, rtol=1e-5, atol=1e-7))
    assert evaluate(derivative(expr, "k"), values) == pytest.approx(fine, rel=1e-5, abs=1e-6)


@SEEDED
@given(formulas(), POINTS)
def test_printing_and_substituting_keep_the_value(text, values):
    expr = parse(text)
    assume(all(abs(evaluate(node, values)) < 1e4 for node in walk(expr)))
    expected = pytest.approx(evaluate(expr, values), rel=1e-9, abs=1e-9)
    assert evaluate(parse(to_text(expr)), values) == expected
    assert substitute(expr, {name: const(x) for name, x in values.items()}).value == expected


@pytest.mark.parametrize("n", [0.5, 1, 2.5])
@pytest.mark.parametrize(
    "text",
    [
        "k*x^n",
        "(x/K)^n",
        "sqrt(k*x)",
        "K^n/(K^n + x^n)",
        "k/(1 + (K/x)^n)",
        "k*(x/K)^n/(1 + (x/K)^n + (y/K)^n)",
        "(k*x + y/K)^n",
        "k/(1 + K*x^(-n))",
        "k*exp(-K/x)",
        "k*x*log(1 + x/K)",
        "piecewise(k*x*log(x/K), x > 0, 0)",
        "k/(1 + exp(-n*log(x/K)))",
        "k/(1 + exp(n*(1000*y - K)))",
        "k*tanh(K/x)",
        "x*min(y, K)",
    ],
)
def test_derivatives_are_finite_and_right_at_zero_counts(text, n):
    expr = parse(text)
    for x, y in [(0, 0), (0, 3), (2, 0), (2, 1)]:
        values = {"x": x, "y": y, "k": 1.3, "K": 3.0, "n": n}
        for name in "kKn":
            expected = central(expr, name, values, 1e-6)
            assert evaluate(derivative(expr, name), values) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    "text, values",
    [
        ("min(x, k)", {"x": 3, "k": 3}),
        ("max(0, x - k)", {"x": 3, "k": 3}),
        ("abs(x - k)", {"x": 3, "k": 3}),
        ("min(0.1*x, k)", {"x": 3, "k": 0.3}),
        ("sqrt((x - k)^2)", {"x": 3, "k": 3}),
        ("sqrt(k*x)", {"x": 3, "k": 0}),
        ("x^k", {"x": 0, "k": 0}),
        ("1/(1 + 1/k)", {"k": 0}),
    ],
)
def test_where_the_chain_rule_fails_no_number_is_made_up(text, values):
    assert not math.isfinite(slope(text, "k", **values))


def test_a_tie_with_equal_slopes_is_no_kink():
    assert slope("min(k*x, y)", "k", k=2, x=0, y=0) == 0
    assert slope("abs(k*(x - y))", "k", k=2, x=1, y=1) == 0
    assert has_kink(parse("K*min(x, k)"), "k")
    assert not has_kink(parse("K*min(x, k)"), "K")


def test_mass_action_derivatives_are_plain_products():
    assert derivative(parse("k*x*y"), "k") == mul(symbol("x"), symbol("y"))
    assert derivative(parse("k*x*y"), "K") == ZERO
    assert to_text(derivative(parse("k*x^2"), "x")) == "2*k*x"


def test_factorials_are_differentiated_on_both_sides_of_zero():
    from scipy.special import digamma, gamma

    k = np.array([-3.5, -1.2, -0.5, 0, 4, 60])
    assert slope("factorial(k)", "k", k=k) == pytest.approx(
        gamma(k + 1) * digamma(k + 1), rel=1e-10
    )


def test_shared_subexpressions_stay_shared():
    expr = symbol("k")
    for _ in range(60):
        expr = add(mul(expr, expr), expr)
    assert len(list(walk(derivative(expr, "k")))) < 2000
    assert len(to_text(expr)) < 11_000


def test_evaluation_broadcasts_and_ignores_the_branch_not_taken():
    x = symbol("x")
    expr = select(apply("lt", ZERO, x), apply("log", x), const(7))
    assert evaluate(expr, {"x": np.array([-1, 0, 1])}).tolist() == [7, 7, 0]


def test_a_worker_needs_neither_parser():
    model = Model({"X": 1}, {"k": 1}, [Reaction("X =>", "k*X")])
    code = (
        "import pickle, sys, sensdask.model.structure, sensdask.model.loading\n"
        "print(pickle.load(sys.stdin.buffer).name, {'libsbml', 'antimony'} & set(sys.modules))"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], input=pickle.dumps(model), capture_output=True
    )
    assert done.stdout.decode().strip() == "model set()"
