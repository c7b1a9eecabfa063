"""Check that finite differences can be taken at theta ± h/2."""

from collections.abc import Mapping, Sequence

import numpy as np

from sensdask.errors import SettingsError
from sensdask.estimators.settings import default_step
from sensdask.model.network import Channel, Network
from sensdask.model.structure import initial_state
from sensdask.symbolic.algebra import evaluate

# Probes: the initial state; two that are likely to be reached, where each count is at least 1 or
# just 1; and some with larger counts, which a path may never see.
_LARGER_COUNTS = (2.0, 5.0, 20.0, 100.0)
_LIKELY = slice(0, 3)


def check_steps(
    network: Network, thetas: Sequence[str], steps: Sequence[float | None], horizon: float
) -> None:
    """A propensity that turns negative only in other states is caught when a path gets there."""
    probes = _probes(network)
    for theta in thetas:
        value = network.parameters[theta]
        channels = [channel for channel in network.channels if theta in channel.propensity.symbols]
        for step in steps:
            if step is None and value == 0:
                raise SettingsError(
                    f"{theta} is 0, so the default h, a tenth of |theta|, is 0 too. Give h, or use "
                    "eipa, which needs none."
                )
            h = default_step(value) if step is None else step
            if h < 1e-12 * abs(value):
                raise SettingsError(
                    f"h = {h:g} is lost in the rounding of {theta} = {value:g}. Give a larger h."
                )
            for shifted in (value - h / 2, value + h / 2):
                for channel in channels:
                    if _turns_negative(channel, probes, theta, shifted, horizon):
                        raise SettingsError(_negative_rate(channel, theta, value, h, shifted))


def _probes(network: Network) -> dict[str, float | np.ndarray]:
    state = initial_state(network)
    counts = {
        name: np.array([state[name], max(state[name], 1.0), 1.0, *_LARGER_COUNTS])
        for name in network.species
    }
    return {**network.parameters, **state, **counts}


def _turns_negative(
    channel: Channel,
    probes: Mapping[str, float | np.ndarray],
    theta: str,
    shifted: float,
    horizon: float,
) -> bool:
    can_fire = np.ones(_LIKELY.stop + len(_LARGER_COUNTS), dtype=bool)
    for name, change in channel.change.items():
        can_fire &= probes[name] + change >= 0
    changes_sign = np.sign(shifted) != np.sign(probes[theta])
    at_shifted = {name: probes[name] for name in channel.propensity.symbols} | {theta: shifted}
    for time in (0.0, horizon) if channel.propensity.uses_time else (0.0,):
        before = evaluate(channel.propensity, probes, time)
        turned = can_fire & (before >= 0) & (evaluate(channel.propensity, at_shifted, time) < 0)
        everywhere = turned.any() and np.all(turned | ~(can_fire & (before > 0)))
        if (turned[0] and time == 0) or (changes_sign and turned[_LIKELY].any()):
            return True
        if everywhere and (changes_sign or turned.sum() > 2):
            return True
    return False


def _negative_rate(channel: Channel, theta: str, value: float, h: float, shifted: float) -> str:
    if value == 0:
        remedy = "Centred differences cannot be taken at 0: use eipa"
    elif shifted * value < 0:
        remedy = f"Give an h below {2 * abs(value):g}, or use eipa, which needs none"
    else:
        remedy = "Give a smaller h, or use eipa, which needs none"
    return (
        f"h = {h:g} takes {theta} from {value:g} to {shifted:g}, where the rate of {channel.name} "
        f"is negative (below zero). {remedy}."
    )
