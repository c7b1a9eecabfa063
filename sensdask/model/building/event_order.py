"""Refusing events that can fire together, in no stated order, when the order matters."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from itertools import combinations

import numpy as np

from sensdask.errors import ModelError
from sensdask.model.building.schedule import keep_apart
from sensdask.model.network import Event, Network, flag_of
from sensdask.model.structure import initial_state
from sensdask.symbolic.algebra import CONDITIONS, add, apply, evaluate, mul, sub, substitute
from sensdask.symbolic.expr import COMPARISONS, ONE, ZERO, Expr, const, symbol, walk

_TIME = "@time"
_LARGEST_GRID = 100_000

_Sum = dict[Expr, float]  # terms and their weights; the term ONE is the constant


def check_ties(
    network: Network, priorities: Sequence[float | None], until: float | None = None
) -> None:
    """Events that recur by the clock are checked in full only once `until` is known."""
    if len(network.events) < 2:
        return
    values = {name: const(value) for name, value in network.parameters.items()}
    values |= {name: ONE for name in network.variables if name.endswith(flag_of(""))}
    start = {**network.parameters, **initial_state(network)}
    ranked = [
        (event, priority, _Trigger(event.trigger, values))
        for event, priority in zip(network.events, priorities, strict=True)
    ]
    for (a, a_rank, a_trigger), (b, b_rank, b_trigger) in combinations(ranked, 2):
        if None not in (a_rank, b_rank) and a_rank != b_rank:
            continue
        clash = _clash(a, b) or _clash(b, a)
        if not clash:
            continue
        at_start = all(not e.initially_true and evaluate(e.trigger, start) for e in (a, b))
        if at_start or (
            _can_rise_together(a_trigger, b_trigger, network, values)
            and not keep_apart(substitute(a.trigger, values), substitute(b.trigger, values), until)
        ):
            raise ModelError(
                f"Events {a.name} and {b.name} may fire at the same instant, and their order "
                f"matters for {min(clash).partition('@')[0]}. Give them different priorities, "
                "as in 'at (X > 5), priority = 2: ...'."
            )


def _clash(first: Event, second: Event) -> set[str]:
    """What `first` sets that makes a difference to `second` if that runs later."""
    written = first.assignments
    clash = {n for n, value in second.assignments.items() if written.get(n, value) != value}
    if not second.values_from_trigger_time:
        clash |= {n for value in second.assignments.values() for n in value.symbols if n in written}
    if not second.persistent:
        clash |= second.trigger.symbols & written.keys()
    return clash


class _Trigger:
    """A trigger restated as thresholds on axes, each of them a weighted sum of terms.

    The axes are taken to be independent. That can only add states, so it errs towards refusing.
    """

    def __init__(self, trigger: Expr, values: Mapping[str, Expr]) -> None:
        written = substitute(trigger, values, time=symbol(_TIME))
        self.reads = written.symbols
        self.axes: dict[str, _Sum] = {}
        self.thresholds: dict[str, set[float]] = defaultdict(set)
        self.expr = self._restated(written)

    def _restated(self, node: Expr) -> Expr:
        restated: dict[Expr, Expr] = {}
        for part in walk(node):
            if part.op in COMPARISONS:
                restated[part] = self._on_axis(part)
            elif part.op in CONDITIONS:
                restated[part] = apply(part.op, *(restated[arg] for arg in part.args))
        return restated.get(node, node)

    def _on_axis(self, comparison: Expr) -> Expr:
        terms = _as_sum(sub(*comparison.args))
        offset = terms.pop(ONE, 0.0)
        if not terms or not all(map(math.isfinite, (offset, *terms.values()))):
            return self._on_axis(Expr("lt", (ZERO, comparison)))  # its truth is the axis
        ordered = sorted(terms, key=lambda term: term.digest)
        lead = terms[ordered[0]]
        axis = {term: terms[term] / lead for term in ordered}
        name = repr([(term.digest, weight) for term, weight in axis.items()])
        self.axes[name] = axis
        self.thresholds[name].add(-offset / lead)
        sides = symbol(name), const(-offset / lead)
        return apply(comparison.op, *(sides if lead > 0 else sides[::-1]))


def _as_sum(expr: Expr) -> _Sum:
    sums: dict[Expr, _Sum] = {}
    for node in walk(expr):
        weighted = [(1.0, node)]
        if node.op == "add":
            weighted = [(1.0, arg) for arg in node.args]
        elif node.op == "mul" and node.args[0].op == "const":
            weighted = [(node.args[0].value, mul(*node.args[1:]))]
        elif node.op == "div" and node.args[1].value != 0:
            weighted = [(1 / node.args[1].value, node.args[0])]
        total: _Sum = defaultdict(float)
        for weight, part in weighted:
            own = {ONE: part.value} if part.op == "const" else {part: 1.0}
            for term, inner in sums.get(part, own).items():
                total[term] += weight * inner
        sums[node] = {term: weight for term, weight in total.items() if weight != 0}
    return sums[expr]


def _can_rise_together(
    a: _Trigger, b: _Trigger, network: Network, values: Mapping[str, Expr]
) -> bool:
    """Whether the passing of time, one reaction or one event can turn both triggers true."""
    axes = a.axes | b.axes

    def moved(names: Collection[str]) -> list[str]:
        if a.reads.isdisjoint(names) or b.reads.isdisjoint(names):
            return []
        return [n for n, axis in axes.items() if any(not t.symbols.isdisjoint(names) for t in axis)]

    def shift(axis: str, change: Mapping[str, int]) -> float | None:
        touched = {t: w for t, w in axes[axis].items() if not t.symbols.isdisjoint(change)}
        if any(term.op != "symbol" for term in touched):
            return None
        return sum(weight * change[term.name] for term, weight in touched.items())

    def reset(axis: str, assignments: Mapping[str, Expr]) -> float | None:
        total = add(*(mul(const(weight), term) for term, weight in axes[axis].items()))
        new = substitute(substitute(total, assignments), values)
        return new.value if new.op == "const" else None

    # By axis, what each cause adds to it or sets it to; None where that is not known.
    steps = [{n: shift(n, c.change) for n in moved(c.change)} for c in network.channels]
    resets = [{n: reset(n, e.assignments) for n in moved(e.assignments)} for e in network.events]
    steps, resets, clocks = [s for s in steps if s], [r for r in resets if r], moved([_TIME])
    if not (steps or resets or clocks):
        return False

    points = {
        name: _points(
            a.thresholds[name] | b.thresholds[name],
            {step.get(name) or 0.0 for step in steps},
            is_count=len(axis) == 1 and next(iter(axis)).name in network.species,
        )
        for name, axis in axes.items()
    }
    if math.prod(map(len, points.values())) > _LARGEST_GRID:
        return True
    grid = dict(zip(axes, np.meshgrid(*points.values(), sparse=True), strict=True))

    def both(state: Mapping[str, object], truth: bool) -> np.ndarray:
        return (evaluate(a.expr, state) == truth) & (evaluate(b.expr, state) == truth)

    plain_clock = all(list(axes[name]) == [symbol(_TIME)] for name in clocks)
    if not plain_clock or any(None in move.values() for move in steps + resets):
        return bool(both(grid, True).any())
    moves = [(grid, grid | {n: grid[n] + size for n, size in step.items()}) for step in steps]
    moves += [(grid, grid | new) for new in resets]
    for name in clocks:  # from just before an instant to the instant itself, and to just after it
        for instant in a.thresholds[name] & b.thresholds[name]:
            before, *later = (grid | {name: time} for time in _around(np.array([instant])))
            moves += [(before, then) for then in later]
    return any((both(before, False) & both(after, True)).any() for before, after in moves)


def _around(at: np.ndarray) -> np.ndarray:
    nudge = 1e-12 * np.maximum(np.abs(at), 1)
    return np.concatenate([at - nudge, at, at + nudge])


def _points(thresholds: set[float], steps: set[float], is_count: bool) -> np.ndarray:
    """Values on and around each threshold, and one step before it."""
    at = np.array([threshold - step for threshold in thresholds for step in steps | {0.0}])
    if not is_count:
        return np.unique(_around(at))
    return np.unique(np.maximum(np.floor(at)[:, None] + np.arange(-1, 3), 0))
