"""What leaps at times fixed in advance cannot follow."""

from sensdask.errors import SimulationError
from sensdask.model.dynamics import Dynamics
from sensdask.model.network import LARGEST_COUNT
from sensdask.symbolic.algebra import sub
from sensdask.symbolic.bounds import bounds
from sensdask.symbolic.derivative import STEPS
from sensdask.symbolic.expr import COMPARISONS, TIME, Expr, walk
from sensdask.symbolic.timing import is_stepwise

_FEW = 16
_REMEDY = 'Use exact paths (auto), or leaps with scheme = "adaptive".'


def check_network(dynamics: Dynamics, who: str, whole_counts: bool) -> None:
    """A leap steps over a threshold. At large counts, one more molecule then changes nothing at
    any affordable step, so a sensitivity would miss the shift of the crossing without a sign.

    With `whole_counts`, a rate may have a condition that only a few molecules can turn.
    """
    network, random = dynamics.network, random_state(dynamics)
    for event in network.events:
        if not (is_stepwise(event.trigger) and random.isdisjoint(event.trigger.symbols)):
            raise SimulationError(
                f"{who} takes only events at times that are known in advance, and event "
                f"{event.name} is not one. {_REMEDY}"
            )
    for channel in network.channels:
        if not all(_may_vary(node, dynamics) for node in walk(channel.propensity)):
            raise SimulationError(
                f"{who} cannot follow how reaction {channel.name} varies with time. It takes "
                "steps at known instants, and continuous functions of time alone that are added, "
                f"multiplied or divided with the counts. {_REMEDY}"
            )
        for node in walk(dynamics.with_numbers(channel.propensity)):
            if node.op not in STEPS or random.isdisjoint(node.symbols):
                continue
            if not (whole_counts and _turns_at_few(node, dynamics)):
                raise SimulationError(
                    f"{who} cannot follow reaction {channel.name}, whose rate jumps at a "
                    f"threshold in {', '.join(sorted(random & node.symbols))}. {_REMEDY}"
                )


def _may_vary(node: Expr, dynamics: Dynamics) -> bool:
    if is_stepwise(node):
        return True
    state = node.symbols - dynamics.parameters.keys()
    if node.op == "select" or not state:  # a select's condition and branches are judged apart
        return node.op not in STEPS
    return node.op in ("add", "mul", "div") and not (node.op == "add" and TIME in node.args)


def random_state(dynamics: Dynamics) -> set[str]:
    """The species and variables that differ from path to path."""
    network = dynamics.network
    random = {name for channel in network.channels for name in channel.change}
    assignments = [item for event in network.events for item in event.assignments.items()]
    while more := {name for name, value in assignments if value.symbols & random} - random:
        random |= more
    return random


def _turns_at_few(node: Expr, dynamics: Dynamics) -> bool:
    if node.op in ("and", "or", "not") and all(arg.op in STEPS for arg in node.args):
        return True  # its parts are judged by themselves
    if node.uses_time or len(node.symbols) > 1 or not dynamics.ranges(node):
        return False
    if node.op not in COMPARISONS:
        return False
    low, high = bounds(sub(*node.args), dict.fromkeys(node.symbols, (_FEW, LARGEST_COUNT)))
    return low > 0 or high < 0
