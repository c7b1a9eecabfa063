"""Outputs that are functions of the means that a job samples."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

from sensdask.symbolic.expr import Expr


def mean_of(component: int) -> str:
    """The symbol of a sampled output's mean."""
    return f"#{component}"


@dataclass(frozen=True)
class Statistics:
    formulas: Mapping[str, Expr]  # by output: in the means, the parameters and time
    parameters: Mapping[str, float]  # those that they contain
    times: tuple[float, ...]

    def components(self, formula: Expr) -> list[int]:
        return sorted(int(name[1:]) for name in formula.symbols - self.parameters.keys())

    @property
    def linked(self) -> tuple[tuple[int, int], ...]:
        """The pairs of means that meet in a formula."""
        pairs = (combinations(self.components(formula), 2) for formula in self.formulas.values())
        return tuple(sorted(set().union(*pairs)))
