"""Interval arithmetic as expressions: bounds that paths work out while they run.

One symbol ranges over an interval, and the others have their values. A bound that is NaN is not
known. Where a function is undefined for part of its argument's interval, the rest is enclosed.
"""

import math
from collections.abc import Mapping
from functools import partial, reduce

from sensdask.symbolic.algebra import (
    add,
    all_of,
    any_of,
    apply,
    combine,
    div,
    mul,
    neg,
    power,
    select,
)
from sensdask.symbolic.bounds import Interval, bounds_of_parts
from sensdask.symbolic.expr import CONDITIONS, ONE, ZERO, Expr, const, walk

Ends = tuple[Expr, Expr]

_INF, _NAN = const(math.inf), const(math.nan)
_GAMMA_IS_LEAST_AT, _LEAST_GAMMA = const(1.4616321449683623), const(0.8856031944108887)
_min, _max, _lt, _le, _not = (partial(apply, op) for op in ("min", "max", "lt", "le", "not"))


class Enclosures:
    """Of expressions in which `name` stays within `ends`. Signs that `ranges` prove save work."""

    def __init__(self, name: str, ends: Ends, ranges: Mapping[str, Interval]) -> None:
        self._name, self._ranges = name, ranges
        self._ends = ends
        self._known: dict[Expr, Ends] = {}
        self._bounds: dict[Expr, Interval] = {}

    def assume(self, expr: Expr, ends: Ends) -> None:
        self._known[expr] = ends

    def of(self, expr: Expr) -> Ends:
        self._bounds |= bounds_of_parts(expr, self._ranges)
        for node in walk(expr):
            if self._name not in node.symbols:
                self._known[node] = node, node
            elif node not in self._known:
                self._known[node] = self._enclose(node) if node.args else self._ends
        return self._known[expr]

    def _enclose(self, node: Expr) -> Ends:
        args = [self._known[arg] for arg in node.args]
        low, high = args[0]
        match node.op:
            case "add":
                return add(*(a[0] for a in args)), add(*(a[1] for a in args))
            case "mul":
                fixed = mul(*(arg for arg in node.args if self._name not in arg.symbols))
                moving = [arg for arg in node.args if self._name in arg.symbols]
                factors = [(self.of(fixed), self._sign(fixed))]
                factors += [(self._known[arg], self._sign(arg)) for arg in moving]
                return reduce(_product, factors)[0]
            case "div":
                above, below = node.args
                if self._sign(above) > 0 and self._bounds[below][0] > 0:
                    return div(low, args[1][1]), div(high, args[1][0])
                inverse = _inverse(args[1]), self._sign(below)
                return _product((args[0], self._sign(above)), inverse)[0]
            case "pow":
                return _power(args[0], args[1], self._sign(node.args[0]) > 0)
            case "min" | "max":
                return apply(node.op, low, args[1][0]), apply(node.op, high, args[1][1])
            case "abs":
                return _size(args[0])
            case "select":
                surely, possibly = self._truth(node.args[0])
                (a, b), (c, d) = args[1:]
                if surely == possibly:
                    return select(surely, a, c), select(surely, b, d)
                either = select(possibly, _min(a, c), c), select(possibly, _max(b, d), d)
                return select(surely, a, either[0]), select(surely, b, either[1])
            case "and" | "or":
                (a, b), (c, d) = map(self._truth, node.args)
                return apply(node.op, a, c), apply(node.op, b, d)
            case "not":
                return _negated(self._truth(node.args[0]))
            case "lt" | "le" | "eq" | "ne":
                return _comparison(node.op, *args)
            case "sqrt" | "log" if self._sign(node.args[0]) <= 0:
                return apply(node.op, _max(low, ZERO)), apply(node.op, _max(high, ZERO))
        return _function(node.op, low, high)

    def _sign(self, node: Expr) -> int:
        """1 if it is never negative, -1 if it is never positive, and otherwise 0."""
        low, high = self._bounds[node]
        return 1 if low >= 0 else -1 if high <= 0 else 0

    def _truth(self, node: Expr) -> Ends:
        """Whether it surely holds, and whether it possibly does."""
        ends = self._known[node]
        return ends if node.op in CONDITIONS else _comparison("ne", ends, (ZERO, ZERO))


def _hull(*values: Expr) -> Ends:
    distinct = list(dict.fromkeys(values))
    return combine("min", distinct), combine("max", distinct)


def _product(left: tuple[Ends, int], right: tuple[Ends, int]) -> tuple[Ends, int]:
    """Of two intervals, each with its sign."""
    for (a, sign), (b, other_sign) in ((left, right), (right, left)):
        if sign and (other_sign or a[0] == a[1]):
            low, high = map(mul, a[:: other_sign or 1], b[::sign])
            return (low, high), sign * other_sign
    return _hull(*(mul(x, y) for x in left[0] for y in right[0])), 0


def _inverse(ends: Ends) -> Ends:
    low, high = ends
    if low == high:
        return div(ONE, low), div(ONE, low)
    return (
        select(any_of(_le(ZERO, low), _lt(high, ZERO)), div(ONE, high), neg(_INF)),
        select(any_of(_lt(ZERO, low), _le(high, ZERO)), div(ONE, low), _INF),
    )


def _size(ends: Ends) -> Ends:
    low, high = ends
    return _max(_max(low, neg(high)), ZERO), _max(high, neg(low))


def _power(base: Ends, exponent: Ends, never_negative: bool) -> Ends:
    def corners(base: Ends) -> Ends:
        if exponent[0] == exponent[1] and exponent[0].op == "const":
            low, high = (power(end, exponent[0]) for end in base)
            return (low, high) if exponent[0].value > 0 else (high, low)
        return _hull(*(power(x, y) for x in base for y in exponent))

    if never_negative:
        return corners(base)
    n = exponent[0]
    if n == exponent[1] and n.op == "const":
        if not n.value.is_integer():
            return corners((_max(base[0], ZERO), _max(base[1], ZERO)))
        if n.value % 2 == 0:
            return corners(_size(base))
        if n.value > 0:
            return corners(base)
        return _inverse((power(base[0], neg(n)), power(base[1], neg(n))))
    low, high = corners(_size(base))
    is_even = all_of(
        apply("eq", *exponent), apply("eq", mul(const(2), apply("floor", div(n, const(2)))), n)
    )
    keeps_sign = any_of(_le(ZERO, base[0]), is_even)
    return select(keeps_sign, low, neg(high)), high


def _negated(truth: Ends) -> Ends:
    return _not(truth[1]), _not(truth[0])


def _comparison(op: str, a: Ends, b: Ends) -> Ends:
    if op == "lt":
        return _lt(a[1], b[0]), _not(_le(b[1], a[0]))
    if op == "le":
        return _le(a[1], b[0]), _not(_lt(b[1], a[0]))
    unequal = (
        any_of(_lt(a[1], b[0]), _lt(b[1], a[0])),
        _not(all_of(_le(a[1], b[0]), _le(b[1], a[0]))),
    )
    return unequal if op == "ne" else _negated(unequal)


def _passes(low: Expr, high: Expr, point: float, period: float) -> Expr:
    """Whether the interval holds `point` plus a whole number of periods."""
    turns = (add(mul(const(1 / period), end), const(-point / period)) for end in (low, high))
    return apply("ne", *(apply("floor", turn) for turn in turns))


def _function(op: str, low: Expr, high: Expr) -> Ends:
    if op in ("asin", "acos"):
        low, high = (_min(_max(end, const(-1)), ONE) for end in (low, high))
    first, last = apply(op, low), apply(op, high)
    match op:
        case "sin" | "cos":
            peak = math.pi / 2 if op == "sin" else 0.0
            return (
                select(_passes(low, high, peak + math.pi, math.tau), const(-1), _min(first, last)),
                select(_passes(low, high, peak, math.tau), ONE, _max(first, last)),
            )
        case "tan":
            pole = _passes(low, high, math.pi / 2, math.pi)
            return select(pole, neg(_INF), first), select(pole, _INF, last)
        case "acos":
            return last, first
        case "gamma":
            dips = all_of(_lt(low, _GAMMA_IS_LEAST_AT), _lt(_GAMMA_IS_LEAST_AT, high))
            least, positive = select(dips, _LEAST_GAMMA, _min(first, last)), _lt(ZERO, low)
            return select(positive, least, _NAN), select(positive, _max(first, last), _NAN)
    assert op in ("exp", "log", "sqrt", "floor", "tanh", "atan", "asin"), op
    return first, last
