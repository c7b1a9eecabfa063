"""Interval arithmetic, to prove that a rate needs no check while paths run."""

import math
from collections.abc import Mapping
from functools import reduce

import numpy as np

from sensdask.symbolic.expr import CONDITIONS, Expr, Traced, walk

Interval = tuple[float, float]

# Of a value that may be NaN. Every comparison with it is false, so it proves nothing.
UNKNOWN: Interval = (math.nan, math.nan)
_LATEST = 1e30
_RISING = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt, "floor": np.floor, "tanh": np.tanh}
_RISING["atan"] = np.arctan


def bounds(expr: Expr, ranges: Mapping[str, Interval]) -> Interval:
    """An interval that holds `expr` while the symbols stay in their `ranges`."""
    return bounds_of_parts(expr, ranges)[expr]


def bounds_of_parts(expr: Expr, ranges: Mapping[str, Interval]) -> dict[Expr, Interval]:
    """The same for every subexpression."""
    known: dict[Expr, Interval] = {}
    with np.errstate(all="ignore"):
        for node in walk(expr):
            args = [known[arg] for arg in node.args]
            if node.op == "symbol":
                known[node] = ranges.get(node.name, UNKNOWN)
            elif node.op in CONDITIONS:
                known[node] = (0.0, 1.0)
            else:
                known[node] = UNKNOWN if UNKNOWN in args else _combine(node, args)
    return known


def bounds_of_number(number: float) -> Interval:
    return bounds(number.source, number.ranges) if isinstance(number, Traced) else _hull(number)


def _hull(*values: float) -> Interval:
    return UNKNOWN if any(map(math.isnan, values)) else (float(min(values)), float(max(values)))


def _times(a: Interval, b: Interval) -> Interval:
    if any(p[0] <= 0 <= p[1] and math.inf in map(abs, q) for p, q in ((a, b), (b, a))):
        return UNKNOWN
    return _hull(*(x * y for x in a for y in b))


def _combine(node: Expr, args: list[Interval]) -> Interval:
    match node.op, args:
        case "const", _:
            return bounds_of_number(node.value)
        case "time", _:
            return 0.0, _LATEST
        case "add", _:
            low, high = sum(low for low, _ in args), sum(high for _, high in args)
            return UNKNOWN if high - low == math.inf and low < 0 < high else _hull(low, high)
        case "mul", _:
            return reduce(_times, args)
        case "div", [above, (low, high)] if low > 0 or high < 0:
            return _times(above, (1 / high, 1 / low))
        case "pow", [base, exponent] if base[0] >= 0:
            return _hull(*(np.float64(x) ** y for x in base for y in exponent))
        case "pow", [(low, high), (n, same)] if n == same > 0 and n % 2 == 0:
            return _hull(*(np.float64(x) ** n for x in (max(-high, 0.0), max(high, -low))))
        case "sin" | "cos", [(low, high)] if math.isfinite(high - low):
            return -1.0, 1.0
        case "min", [a, b]:
            return min(a[0], b[0]), min(a[1], b[1])
        case "max", [a, b]:
            return max(a[0], b[0]), max(a[1], b[1])
        case "abs", [(low, high)]:
            return max(low, -high, 0.0), max(high, -low)
        case "select", [_, a, b]:
            return _hull(*a, *b)
        case op, [(low, high)] if op in _RISING:
            return _hull(_RISING[op](low), _RISING[op](high))
    return UNKNOWN
