"""Putting other parameter values into arrays that were filled from traced numbers."""

from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import numpy as np

from sensdask.symbolic.algebra import evaluate, mul
from sensdask.symbolic.expr import Expr, Traced, walk
from sensdask.symbolic.statistics import rewritten
from sensdask.symbolic.tape import FloatGrid
from sensdask.symbolic.vectorized import Formulas

_FEWEST_TERMS = 8  # of a sum that is bound as a product of matrices
Tree = TypeVar("Tree", bound=tuple)


class Binder:
    """Makes the arrays of a lowering, and remembers which of their numbers follow parameters."""

    def __init__(self) -> None:
        self._places: list[tuple[FloatGrid, list[int]]] = []
        self._tables: list[tuple[FloatGrid, Sequence[Expr]]] = []
        self._sources: list[Expr] = []  # of the places in their order, then of the tables' numbers
        self._in_tables: list[Expr] = []

    def array(self, numbers: Sequence[Any], *shape: int) -> FloatGrid:
        """Of numbers, or of rows of them."""
        flat = np.array(numbers, object).ravel()
        array = flat.astype(float).reshape(shape or -1)
        if places := [n for n, number in enumerate(flat) if isinstance(number, Traced)]:
            self._places.append((array, places))
            self._sources += [flat[n].source for n in places]
        return array

    def tables(self, formulas: Sequence[Expr], length: int) -> FloatGrid:
        """Each formula in one count, at the counts from 0 on."""
        if traced := [n.value.source for n in walk(*formulas) if isinstance(n.value, Traced)]:
            self._in_tables += traced
            self._tables.append((np.empty((0, length)), formulas))
            return self._tables[-1][0]
        rows = [evaluate(f, dict.fromkeys(f.symbols, np.arange(length))) for f in formulas]
        return np.reshape(rows, (-1, length))

    @cached_property
    def _formulas(self) -> tuple[list[str], Formulas]:
        """The numbers and then the tables, which share what they can."""
        tables = (
            rewritten(part, lambda node: getattr(node.value, "source", node))
            for _, formulas in self._tables
            for formula in formulas
            for part in _weighted_terms(formula)[0] or [formula]
        )
        formulas = [*self._sources, *self._in_tables, *tables]
        names = sorted(set().union(*(formula.symbols for formula in formulas)))
        return names, Formulas(formulas, names)

    def bound(self, tree: Tree, values: Mapping[str, float]) -> Tree | None:
        """Nested named tuples with those arrays, for `values`.

        None if a number turns out 0 or infinite, as the formulas would then have been simplified.
        """
        (names, formulas), new = self._formulas, {}
        counts = np.arange(float(max([0, *(table.shape[1] for table, _ in self._tables)])))
        found = formulas.each([np.float64(values[n]) if n in values else counts for n in names])
        used = len(self._sources) + len(self._in_tables)
        if not all(0 < abs(number) < np.inf for number in found[:used]):
            return None
        numbers, rows = iter(found), iter(found[used:])
        for array, places in self._places:
            new[id(array)] = array.copy()
            new[id(array)].put(places, [next(numbers) for _ in places])
        for table, own in self._tables:
            new[id(table)] = np.empty((len(own), table.shape[1]))
            for row, formula in zip(new[id(table)], own, strict=True):
                if terms := _weighted_terms(formula)[1]:
                    head = np.array([next(rows) for _ in terms]) @ _varying_head(terms, len(row))
                    row[: len(head)], row[len(head) :] = head, head[-1]
                else:
                    row[:] = next(rows)[: len(row)]

        def rebuilt(part: Any) -> Any:
            return part._make(
                [rebuilt(x) if hasattr(x, "_make") else new.get(id(x), x) for x in part]
            )

        return rebuilt(tree) if new else tree


@lru_cache(1024)
def _weighted_terms(formula: Expr) -> tuple[tuple[Expr, ...], tuple[Expr, ...]]:
    """Of a long sum in which only the weights are traced: those, and what they multiply."""
    if formula.op != "add" or len(formula.args) < _FEWEST_TERMS:
        return (), ()
    if any(term.op != "mul" or term.args[0].op != "const" for term in formula.args):
        return (), ()
    terms = tuple(mul(*term.args[1:]) for term in formula.args)
    if any(isinstance(node.value, Traced) for node in walk(*terms)):
        return (), ()
    return tuple(term.args[0] for term in formula.args), terms


@lru_cache(8)
def _varying_head(terms: tuple[Expr, ...], length: int) -> FloatGrid:
    """Their tables, up to the count from which none changes, as after a histogram's last bin."""
    rows = np.array([evaluate(f, dict.fromkeys(f.symbols, np.arange(length))) for f in terms])
    changes = np.flatnonzero((rows[:, 1:] != rows[:, :-1]).any(axis=0))
    return rows[:, : changes.max(initial=-1) + 2].copy()
