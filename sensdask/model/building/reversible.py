"""Telling a true forward - backward law from one that is only flagged reversible.

SBML's default and Antimony's -> both say "reversible", so the flag alone means little. A wrong
split keeps the mean of a linear model and silently changes everything else. A wrong refusal to
split is loud, as paths stop at a negative propensity. So in doubt a law stays whole.
"""

import math
from collections.abc import Mapping, Set
from dataclasses import dataclass

from sensdask.errors import ModelError
from sensdask.symbolic.algebra import add, div, mul, neg, select
from sensdask.symbolic.expr import ZERO, Expr, walk
from sensdask.symbolic.signs import falling_factors, fixed_value, nonnegative_parts, vanishes

_MOST_TERMS = 200
_TWO_REACTIONS = "write the two directions as two reactions with =>"
_ONE_WAY = "write => (reversible='false' in SBML)"

_Terms = tuple[list[Expr], list[Expr]]  # those added and those subtracted, none of them negative


@dataclass(frozen=True)
class Directions:
    forward: Expr
    backward: Expr | None = None
    warning: str | None = None


@dataclass(frozen=True)
class FlaggedLaw:
    """The law of a reaction that may be reversible. Species are given by their symbols."""

    name: str
    law: Expr
    reactants: Set[str]
    products: Set[str]
    parameters: Mapping[str, float]
    compartments: Set[str]

    def directions(self) -> Directions:
        return self.split() or self._whole(nonnegative_parts(self.law, self.parameters))

    def split(self) -> Directions | None:
        """None if the law may be negative, and yet is no forward - backward."""
        nonnegative = nonnegative_parts(self.law, self.parameters)
        if self.law in nonnegative:
            return Directions(self.law)
        # In k1*(N - X) - k2*X, the minus sign that parts the directions is the outer one.
        capacities = [node for node in walk(self.law) if self._is_capacity(node)]
        with_capacities = nonnegative_parts(self.law, self.parameters, capacities)
        return self._split(with_capacities) or self._split(nonnegative)

    def _is_capacity(self, node: Expr) -> bool:
        return node.op == "add" and all(
            not math.isnan(fixed_value(term, self.parameters))
            or (term.op == "mul" and term.args[0].value < 0)
            for term in node.args
        )

    def _needs(self, term: Expr, species: Set[str]) -> bool:
        return any(vanishes(term, {one}, self.parameters) for one in species & term.symbols)

    def _split(self, nonnegative: set[Expr]) -> Directions | None:
        added, subtracted = _terms(self.law, nonnegative, self.parameters) or ([], [])
        used_up = self.reactants - self.products
        # A backward reaction needs its own reactants, and can do without those of the forward one.
        back = [
            term
            for term in subtracted
            if not self._needs(term, used_up)
            and (self._needs(term, self.products) or not self.products)
        ]
        if not (added and back):
            return None
        forward = add(*added, *(neg(term) for term in subtracted if term not in back))
        backward = add(*back)
        if self.products and any(self._needs(term, used_up) for term in added):
            return Directions(forward, backward)
        # With species on one side only, k*(N - X) may as well count the free places.
        shared = (forward.symbols & backward.symbols & self.parameters.keys()) - self.compartments
        if shared or not self._is_bare_difference():
            return None
        warning = (
            f"Reaction {self.name} is marked reversible, so its law was split at the minus sign "
            f"into a forward and a backward channel. If it is one propensity, {_ONE_WAY}."
        )
        return Directions(forward, backward, warning)

    def _is_bare_difference(self) -> bool:
        """Whether no factor stands before the difference but the size of a compartment."""
        factors = self.law.args if self.law.op == "mul" else (self.law,)
        return [factor.op for factor in factors if factor.name not in self.compartments] == ["add"]

    def _whole(self, nonnegative: set[Expr]) -> Directions:
        own = self.reactants | self.products
        parts = [p for p in _signed_factors(self.law, nonnegative) if not own.isdisjoint(p.symbols)]
        if not parts:
            return Directions(self.law)
        converts = self.reactants - self.products and self.products - self.reactants
        if converts and not all(self._is_one_way(part, nonnegative) for part in parts):
            raise ModelError(
                f"Reaction {self.name} is marked reversible and its law can be negative, but it "
                f"cannot be split into forward - backward. Either {_TWO_REACTIONS}, or, if it "
                f"runs one way only, {_ONE_WAY}. Or load the model with signed_rates, and the "
                "reaction runs backwards where its law is negative. The noise then rests on a "
                "guess."
            )
        warning = (
            f"Reaction {self.name} is marked reversible, but its law does not look like forward - "
            f"backward, so it stays one channel. If it runs both ways, {_TWO_REACTIONS}; if not, "
            f"{_ONE_WAY}."
        )
        return Directions(self.law, warning=warning)

    def _is_one_way(self, part: Expr, nonnegative: set[Expr]) -> bool:
        """Whether `part` is a capacity or a threshold, not a balance between the two sides."""
        if self._is_bare_difference():
            terms = _terms(part, nonnegative, self.parameters)
            return terms is not None and all(self._needs(t, self.reactants) for t in terms[1])
        return len((self.reactants | self.products) & part.symbols) == 1 or self._is_capacity(part)


def _terms(law: Expr, nonnegative: set[Expr], parameters: Mapping[str, float]) -> _Terms | None:
    """The law multiplied out as far as its one difference, or None if it has no such form."""
    found: dict[Expr, _Terms] = {}
    for node in walk(law):
        if node in nonnegative:
            found[node] = ([] if node == ZERO else [node]), []
        elif fixed_value(node, parameters) < 0:
            found[node] = [], [neg(node)]
        else:
            terms = _terms_of(node, found, nonnegative, parameters)
            if terms and len(terms[0]) + len(terms[1]) <= _MOST_TERMS:
                found[node] = terms
    return found.get(law)


def _terms_of(
    node: Expr, found: Mapping[Expr, _Terms], nonnegative: set[Expr], values: Mapping[str, float]
) -> _Terms | None:
    if node.op == "add" and all(arg in found for arg in node.args):
        parts = [found[arg] for arg in node.args]
        return [t for part in parts for t in part[0]], [t for part in parts for t in part[1]]
    if node.op == "div" and node.args[0] in found:
        added, subtracted = found[node.args[0]]
        if fixed_value(node.args[1], values) < 0:
            return None
        return [div(t, node.args[1]) for t in added], [div(t, node.args[1]) for t in subtracted]
    if node.op == "select" and node.args[1] in found and node.args[2] in found:
        condition, then, otherwise = node.args[0], found[node.args[1]], found[node.args[2]]
        added, subtracted = (
            [select(condition, t, ZERO) for t in then[side]]
            + [select(condition, ZERO, t) for t in otherwise[side]]
            for side in (0, 1)
        )
        return added, subtracted
    if node.op == "mul":
        plain = nonnegative | falling_factors(node.args, values)
        signed = [arg for arg in node.args if arg not in plain]
        if sum(arg.op != "const" for arg in signed) > 1 or any(a not in found for a in signed):
            return None
        added, subtracted = [mul(*(arg for arg in node.args if arg in plain))], []
        for factor in signed:
            plus, minus = found[factor]
            added, subtracted = (
                _products(added, plus) + _products(subtracted, minus),
                _products(added, minus) + _products(subtracted, plus),
            )
        return added, subtracted
    return None


def _products(firsts: list[Expr], seconds: list[Expr]) -> list[Expr]:
    return [_cancelled(mul(first, second)) for first in firsts for second in seconds]


def _cancelled(term: Expr) -> Expr:
    """A*(B/(A*K)) as B/K. It comes of k*A*(1 - B/(A*K)), and must be finite at A = 0."""
    above: list[Expr] = []
    below: list[Expr] = []
    stack = [(term, above, below)]
    while stack and len(above) + len(below) < _MOST_TERMS:
        node, here, there = stack.pop()
        if node.op == "mul":
            stack.extend((arg, here, there) for arg in reversed(node.args))
        elif node.op == "div":
            stack += [(node.args[1], there, here), (node.args[0], here, there)]
        else:
            here.append(node)
    if stack or set(above).isdisjoint(below):
        return term
    for factor in list(above):
        if factor in below:
            above.remove(factor)
            below.remove(factor)
    return div(mul(*above), mul(*below))


def _signed_factors(law: Expr, nonnegative: set[Expr]) -> list[Expr]:
    """The outermost factors of the law that may be negative."""
    found, seen, stack = [], set(), [law]
    while stack:
        node = stack.pop()
        if node in nonnegative or node in seen:
            continue
        seen.add(node)
        if node.op in ("mul", "div", "select"):
            stack.extend(node.args[1:] if node.op == "select" else node.args)
        else:
            found.append(node)
    return found
