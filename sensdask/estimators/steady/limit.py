"""What a network and its outputs come to in the long run, when time no longer matters to them."""

import math
from collections.abc import Iterator
from dataclasses import replace

from sensdask.errors import SettingsError
from sensdask.model.dynamics import Dynamics
from sensdask.model.network import Network
from sensdask.symbolic.algebra import add, apply
from sensdask.symbolic.derivative import is_linear
from sensdask.symbolic.expr import COMPARISONS, ONE, TIME, ZERO, Expr, const, symbol, walk
from sensdask.symbolic.signs import fixed_value
from sensdask.symbolic.statistics import averaged, counted_channel, has, rewritten

FOR_FIRINGS = (
    "For firings per unit of time, give the reaction's name, which stands for its rate law."
)
_REFUSAL = 'times = "steady" needs a model that stops depending on time, but'


def _instant(node: Expr, network: Network) -> float:
    """That of a comparison of time with a fixed number, and otherwise NaN."""
    if node.op not in COMPARISONS or TIME not in node.args:
        return math.nan
    return fixed_value(node.args[node.args[0] == TIME], network.parameters)


def _late(formula: Expr, network: Network) -> Expr:
    """After all fixed instants."""

    def decided(node: Expr) -> Expr:
        if math.isnan(instant := _instant(node, network)):
            return node
        return apply(node.op, *(const(1e308 if arg == TIME else instant) for arg in node.args))

    return rewritten(formula, decided) if formula.uses_time else formula


def _formulas(network: Network) -> Iterator[Expr]:
    yield from (channel.propensity for channel in network.channels)
    for event in network.events:
        yield from (event.trigger, *event.assignments.values())


def last_instant(network: Network) -> float:
    """At which a rate steps or an event is due by the clock."""
    instants = (_instant(node, network) for node in walk(*_formulas(network)))
    return max([0.0, *filter(math.isfinite, instants)])


def counting_records(network: Network) -> Network:
    """What only records the time counts how often it does so instead.

    It then comes to rest just when the record does, and does not depend on the clock.
    """
    assignments = [item for event in network.events for item in event.assignments.items()]
    records = {name for name, value in assignments if _late(value, network).uses_time}
    while more := {name for name, value in assignments if value.symbols & records} - records:
        records |= more
    read = [c.propensity for c in network.channels] + [e.trigger for e in network.events]
    if records & set(network.species).union(*(formula.symbols for formula in read)):
        return network  # they do more than record
    counts = {name: add(symbol(name), ONE) for name in records}
    events = (
        replace(e, assignments={n: counts.get(n, value) for n, value in e.assignments.items()})
        for e in network.events
    )
    return replace(network, events=tuple(events))


def late_network(network: Network) -> Network:
    """After its last instant. Raises if time goes on mattering."""
    network = counting_records(network)
    channels = [replace(c, propensity=_late(c.propensity, network)) for c in network.channels]
    for channel in channels:
        if channel.propensity.uses_time:
            raise SettingsError(
                f"{_REFUSAL} the rate of reaction {channel.name} is time-dependent for ever. Ask "
                "for fixed times, or make it constant from some time on, with piecewise."
            )
    events = []
    for event in network.events:
        assignments = {name: _late(value, network) for name, value in event.assignments.items()}
        events.append(
            replace(event, trigger=_late(event.trigger, network), assignments=assignments)
        )
        if any(formula.uses_time for formula in (events[-1].trigger, *assignments.values())):
            raise SettingsError(
                f"{_REFUSAL} event {event.name} is timed and may recur without end. Ask for "
                "fixed times, or for a time_average over several of its periods."
            )
    return replace(network, channels=tuple(channels), events=tuple(events))


def late_output(output: Expr, network: Network) -> Expr:
    """Over a long time, the mean of a time average is the mean of its formula."""
    plain = rewritten(output, lambda node: node.args[0] if node.op == "time_average" else node)
    return _late(plain, network)


def is_linear_in_averages(output: Expr, network: Network) -> bool:
    if any(has(["time_average"], node) for node in walk(output) if node.op == "cov"):
        return False
    names = {n: f"#{n.digest.hex()}" for n in walk(output) if n.op == "time_average"}
    hidden = rewritten(output, lambda node: symbol(names[node]) if node in names else node)
    fixed = network.parameters.keys()
    return all(is_linear(part, n, fixed) for part in averaged([hidden]) for n in names.values())


def check_output(text: str, output: Expr, network: Network) -> None:
    """Raise if `late_output` is not the output's limit, or if it plainly has none."""
    if _late(output, network).uses_time:
        raise SettingsError(
            f"The output {text} is time-dependent, so it has no steady state. Ask for fixed "
            "times, or take time out of it."
        )
    late = Dynamics(late_network(network))
    for k in (k for k in map(counted_channel, output.symbols) if k is not None):
        if late.rate(k, exact=True).op == "const" and late.rate(k, exact=True) != ZERO:
            raise SettingsError(
                f"The output {text} has no steady state, as those firings grow without end. "
                + FOR_FIRINGS
            )
    if not is_linear_in_averages(output, network):
        raise SettingsError(
            f"The output {text} is not linear in a time average, which loses its noise in the "
            "long run. For the same statistic of the state at one instant, leave time_average "
            "out. For that of an average over a given time, ask for fixed times."
        )
