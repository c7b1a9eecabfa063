"""Where a network is linear in its random counts, so that its linearisation leaves nothing out."""

from collections.abc import Set

from sensdask.model.dynamics import Dynamics
from sensdask.simulation.fixed_grid.limits import random_state
from sensdask.symbolic.derivative import KINKS, STEPS, derivative
from sensdask.symbolic.expr import Expr, walk


def is_affine(formula: Expr, random: Set[str]) -> bool:
    bends = any(node.op in (*STEPS, *KINKS) and node.symbols & random for node in walk(formula))
    slopes = (derivative(formula, name) for name in formula.symbols & random)
    return not bends and not any(slope.symbols & random for slope in slopes)


class Upstream:
    """The channels and the events' assignments that reach an output."""

    def __init__(self, dynamics: Dynamics, output: Expr) -> None:
        network, random = dynamics.network, random_state(dynamics)
        assigned = [item for event in network.events for item in event.assignments.items()]
        read = output.symbols & random
        while True:
            self.channels = [k for k, c in enumerate(network.channels) if read & c.change.keys()]
            self.assignments = [(name, value) for name, value in assigned if name in read]
            formulas = [output, *(value for _, value in self.assignments)]
            for k in self.channels:
                formulas += [dynamics.laws[k], dynamics.guard(k, dynamics.laws[k])]
            if not (more := random & {name for f in formulas for name in f.symbols} - read):
                break
            read |= more
        self.is_linear = all(is_affine(formula, random) for formula in formulas)
