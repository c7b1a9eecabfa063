"""Stops that resolve the inputs: the parts of rates that are functions of time alone.

Leaps on a plain grid could pass a narrow pulse, or keep step with a wave, on every level alike.
So intervals are halved until bounds show that little can hide in them.
"""

import numpy as np

from sensdask.stats.moments import Floats
from sensdask.symbolic.algebra import evaluate, sub, substitute
from sensdask.symbolic.enclosure import Enclosures
from sensdask.symbolic.expr import Expr, symbol, walk
from sensdask.symbolic.timing import is_stepwise

_WHEN, _FROM, _TO = symbol(":when"), symbol(":from"), symbol(":to")
# An interval's doubt is its length times the range of the input in it. These limit the largest and
# their sum, as shares of the area between the input and its mean.
_MOST_DOUBT, _MOST_IN_ALL = 0.03, 0.7


def inputs_of(exprs: list[Expr]) -> list[Expr]:
    parts = [*exprs, *(arg for node in walk(*exprs) if node.symbols for arg in node.args)]
    return [x for x in dict.fromkeys(parts) if not x.symbols and not is_stepwise(x)]


def resolving(stops: Floats, part: Expr, most: int) -> Floats:
    """`stops` and as many more as `part` needs, or else more than `most`."""
    enclosures = Enclosures(_WHEN.name, (_FROM, _TO), {_WHEN.name: (0.0, stops[-1])})
    low, high = enclosures.of(substitute(part, {}, _WHEN))
    while len(stops) <= most:
        spans = np.diff(stops)
        middles = stops[:-1] + spans / 2
        values = np.nan_to_num(evaluate(part, {}, middles), posinf=0.0, neginf=0.0)
        area = spans @ (np.abs(values - spans @ values / stops[-1]) + 1e-9 * np.abs(values))
        ranges = evaluate(sub(high, low), {_FROM.name: stops[:-1], _TO.name: stops[1:]})
        doubts = spans * np.where(np.isnan(ranges), np.inf, ranges)
        doubts[spans < 1e-12 * stops[-1]] = 0.0  # an instant, as on a pole or a jump
        halved = doubts > _MOST_DOUBT * area
        if not halved.any() and doubts.sum() > _MOST_IN_ALL * area:
            halved = doubts >= doubts.max() / 3
        if not halved.any():
            break
        stops = np.union1d(stops, middles[halved])
    return stops
