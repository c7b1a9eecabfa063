"""Checks of a network that depend on its parameter values, and warnings about its meaning."""

import numpy as np

from sensdask.errors import ModelError
from sensdask.model.network import LARGEST_COUNT, Channel, Network
from sensdask.model.structure import initial_state
from sensdask.symbolic.algebra import evaluate
from sensdask.symbolic.printing import number_text
from sensdask.symbolic.signs import fixed_value, vanishes

_CONVERT = (
    "If the model is in concentrations or moles, convert it to molecules with system_size, the "
    "number of molecules in one unit of amount: load_model(path, system_size=1000)."
)


def is_whole(value: float) -> bool:
    """But for rounding error, so that neither 1e-12 moles nor 1e12 + 0.5 passes."""
    return bool(abs(value - np.rint(value)) <= min(1e-11 * abs(value), 1e-3))


def check_count(value: float, what: str) -> None:
    told = f"{what} is {number_text(value)}, which is"
    if value > LARGEST_COUNT:
        raise ModelError(
            f"{told} beyond the largest exact count, 2^53 (about 9e15). Simulate a smaller volume: "
            "lower the amounts, or scale them with system_size in load_model."
        )
    if not value >= 0:
        raise ModelError(f"{told} not a count. Make it a whole number, 0 or more.")
    if not is_whole(value):
        raise ModelError(f"{told} not a whole count. {_CONVERT}")


def check_initial_counts(network: Network) -> None:
    for name, count in network.species.items():
        check_count(fixed_value(count, network.parameters), f"The initial amount of {name}")


def guard_warning(channel: Channel, parameters: dict[str, float]) -> str | None:
    """Say so if the law, as written, would fire the channel without enough of a reactant."""
    law = channel.propensity
    for name, step in channel.change.items():
        if step > 0 or (step == -1 and vanishes(law, {name}, parameters)):
            continue
        counts = np.unique(np.linspace(0, -step - 1, min(-step, 50)).round())
        others = [other for other in sorted(law.symbols) if other not in parameters]
        probes = np.random.default_rng(0).choice([0, 1, 2, 7, 50, 1e3, 1e6], (len(others) + 1, 64))
        # A rate that is switched off can be switched on by a sweep or a derivative.
        state = {p: parameters[p] or 1.0 for p in law.symbols if p in parameters}
        state |= dict(zip(others, probes, strict=False))
        short, enough = (
            np.abs(evaluate(law, state | {name: x}, time=probes[-1])) + np.zeros((len(x), 64))
            for x in (counts[:, None], np.array([[-step]]))
        )
        fires = (short > 1e-12 * np.where(np.isfinite(enough), enough, 0)).any(axis=1)
        if fires.any():
            return (
                f"The law of reaction {channel.name} is not 0 at {name} = {counts[fires][-1]:.0f}, "
                f"where firing would take {name} below zero. It does not fire there, and its "
                "derivative there is 0."
            )
    return None


def event_warnings(network: Network) -> list[str]:
    start = {**network.parameters, **initial_state(network)} if network.events else {}
    return [
        f"The trigger of event {event.name} already holds at time 0, so the event does not fire "
        "then. To fire it, write 'at (...), t0 = false: ...' (initialValue='false' in SBML)."
        for event in network.events
        if event.initially_true and evaluate(event.trigger, start)
    ]
