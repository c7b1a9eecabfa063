"""Which parameters the mean can be differentiated by."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from sensdask.model.network import Network
from sensdask.symbolic.algebra import apply, evaluate, sub, substitute
from sensdask.symbolic.derivative import KINKS, STEPS, derivative
from sensdask.symbolic.expr import ZERO, Expr, const, walk
from sensdask.symbolic.printing import to_text
from sensdask.symbolic.signs import fixed_value, nonnegative_parts


def obstacles(network: Network, outputs: Iterable[Expr]) -> dict[str, str]:
    """For each parameter that acts other than through smooth rates: how, in a sentence."""
    found: dict[str, str] = {}

    def note(expr: Expr, reason: str) -> None:
        for name in expr.symbols:
            if name in network.parameters:
                found.setdefault(name, f"{name} {reason}")

    for name, count in network.species.items():
        note(count, f"sets the initial count of {name}, which has no derivative")
    for event in network.events:
        note(event.trigger, f"is in the trigger of event {event.name}, which has no derivative")
        for value in event.assignments.values():
            note(value, f"is in an assignment of event {event.name}, which is not differentiated")
    for where, expr in _formulas(network, outputs):
        for node in walk(expr):
            if node.op in STEPS:
                step = "a rounding (floor, ceiling or rem)" if node.op == "floor" else "a condition"
                note(node, f"is in {step} of {where}, where the mean jumps")
    for name, number in network.parameters.items():
        if not math.isfinite(number):
            found.setdefault(name, f"{name} is not finite")
    return found


def reachable_kinks(network: Network, outputs: Iterable[Expr]) -> dict[str, str]:
    """For each parameter with a kink that whole counts may sit on: where, in a sentence."""
    found: dict[str, str] = {}
    for where, expr in _formulas(network, outputs):
        for node in (node for node in walk(expr) if node.op in KINKS):
            for name in node.symbols:
                if name in network.parameters and _may_be_hit(node, name, network):
                    found.setdefault(
                        name,
                        f"{name} is in {to_text(node)[:80]} of {where}, and counts may sit on that "
                        "kink, where the left and right derivatives differ",
                    )
    for channel in network.channels:
        for factor in _capacities(channel.propensity, network):
            for name in factor.symbols & network.parameters.keys():
                if _may_be_hit(apply("max", factor, ZERO), name, network):
                    found.setdefault(
                        name,
                        f"{name} is in {to_text(factor)[:80]} of reaction {channel.name}, and "
                        "counts may sit where that reaches 0 and has no derivative from both sides",
                    )
    return found


def _capacities(law: Expr, network: Network) -> Iterator[Expr]:
    """Factors such as N - X, which are linear in the counts and end a reaction by reaching 0."""
    if law.op in ("mul", "div"):
        factors = law.args if law.op == "mul" else law.args[:1]
        yield from (found for factor in factors for found in _capacities(factor, network))
    elif law.op == "add" and not law.uses_time:
        counts = law.symbols - network.parameters.keys()
        if (
            counts
            and counts <= network.species.keys()
            and law not in nonnegative_parts(law, network.parameters)
            and fixed_value(substitute(law, network.species), network.parameters) >= 0
            and not any(node.op in STEPS for node in walk(law))
            and not any(derivative(law, name).symbols & counts for name in counts)
        ):
            yield law


def _formulas(network: Network, outputs: Iterable[Expr]) -> Iterator[tuple[str, Expr]]:
    yield from ((f"reaction {c.name}", c.propensity) for c in network.channels)
    yield from ((f"the output {to_text(output)[:80]}", output) for output in outputs)


def _may_be_hit(kink: Expr, theta: str, network: Network) -> bool:
    sides = (*kink.args, ZERO)[:2]
    if derivative(sides[0], theta) == derivative(sides[1], theta):
        return False
    values = {name: network.parameters[name] for name in kink.symbols if name in network.parameters}
    gap = substitute(sub(*sides), {name: const(value) for name, value in values.items()})
    counts = sorted(kink.symbols - values.keys())
    if kink.uses_time or any(name not in network.species for name in counts):
        return True
    if not counts:
        return bool(np.isnan(evaluate(derivative(kink, theta), values)))
    slopes = [derivative(gap, name) for name in counts]
    if any(slope.op != "const" for slope in slopes) or any(n.op in STEPS for n in walk(gap)):
        return True
    offset = substitute(gap, dict.fromkeys(counts, ZERO)).value
    unit = min((abs(slope.value) for slope in slopes if slope != ZERO), default=0)
    if not (unit > 0 and math.isfinite(offset / unit)):
        return abs(offset) < 1e-12
    if len(counts) == 1:
        nearest = max(0, round(-offset / slopes[0].value))
        return bool(np.isnan(evaluate(derivative(kink, theta), values | {counts[0]: nearest})))
    on_lattice = all((slope.value / unit).is_integer() for slope in slopes)
    return not on_lattice or abs(offset / unit - round(offset / unit)) < 1e-9
