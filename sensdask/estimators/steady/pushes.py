"""Pushing paths out of the state that they seem to have settled in, to see if they come back.

A push changes how fast channels fire, but never which can. So a pushed path is in a state that an
ordinary one would reach in the end.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from threading import Event

import numpy as np
from numpy.random import SeedSequence
from numpy.typing import NDArray

from sensdask.errors import SimulationError
from sensdask.estimators.steady.mixing import tail
from sensdask.estimators.steady.totals import Totals
from sensdask.estimators.steady.track import States, Track
from sensdask.simulation.job import Job, substream
from sensdask.simulation.template import dynamics_of
from sensdask.stats.moments import Floats
from sensdask.symbolic.algebra import add, any_of, apply, mul
from sensdask.symbolic.expr import ZERO, symbol

_GROUP = 16  # paths that get the same push
_EVEN_FIRINGS = (1, 2, 4, 8)  # of each channel that can fire, in the pushes that treat all alike
_SLOWING_PUSHES, _SLOWED, _HASTENED = 16, 0.03, 8.0
# Of a rare channel, and of one that could fire in no state that ordinary paths met.
_FORCED_FIRINGS, _LURKING_FIRINGS = 4, 256
# Pushes upwards: the firings of what adds molecules, in standard deviations of the widest count.
_RISES, _RISING_PUSHES = (32, 1024), 4
_WELLS = (
    "paths that were pushed away did not come back, as in a switch with several wells, or a "
    "population that dies out in the end"
)
_TOTALS = "{} changes a total that faster reactions conserve, and that total had not settled"
_AFTER_RISING = "counts far above the usual set off {}, and paths did not come back from that"
_DRIFT = "the paths were still drifting or far from mixed"


class Pusher:
    """With a `theta`, a channel can also fire where a trace more or less of that would let it."""

    def __init__(self, job: Job, theta: str | None, stop: Event) -> None:
        network, dynamics = job.network, dynamics_of(job)
        slopes, channels = dynamics.slopes(theta, exact=True) if theta else {}, []
        for k, (channel, law) in enumerate(zip(network.channels, dynamics.laws, strict=True)):
            can_fire = any_of(apply("lt", ZERO, law), apply("ne", slopes.get(k, ZERO), ZERO))
            own, extra = mul(symbol(f"{k}@factor"), law), mul(symbol(f"{k}@extra"), can_fire)
            channels.append(replace(channel, propensity=add(own, extra), unconsumed=()))
        self._names = [f"{k}@{part}" for part in ("factor", "extra") for k in range(len(channels))]
        variables = {**network.variables, **dict.fromkeys(self._names, ZERO)}
        pushed = replace(network, channels=tuple(channels), variables=variables)
        self.job, self.stop, self._pushed = job, stop, replace(job, network=pushed)
        self.switched_on = [k in slopes for k in range(len(channels))]

    def push(self, origins: States, rates: Floats, length: float, seed: SeedSequence) -> Track:
        """`rates` has a factor for each channel's own rate, and then its extra firings."""
        settings = dict(zip(self._names, np.r_[rates[0], rates[1] / length], strict=True))
        return Track.of(
            self._pushed, {**origins, **settings}, np.array([length]), _GROUP, seed, self.stop
        )

    def scatter(
        self, states: States, origins: States, length: float | None, seed: SeedSequence
    ) -> None:
        """Put paths that took rare reactions from `origins` in the place of some of the `states`.

        Without a `length`, the channels' own rates are off.
        """
        for number, firings in enumerate(_EVEN_FIRINGS, len(_EVEN_FIRINGS) * bool(length)):
            rates = np.outer([bool(length), firings], np.ones(len(self._names) // 2))
            own = {name: values[_group(number)] for name, values in origins.items()}
            with suppress(SimulationError):
                moved = self.push(own, rates, length or 1.0, substream(seed, number)).at(-1)
                for name in states.keys() & moved.keys():
                    states[name][_group(number)] = moved[name]


def _group(number: int, paths: int | None = None) -> slice:
    first = number * _GROUP % paths if paths else number * _GROUP
    return slice(first, first + _GROUP)


@dataclass(frozen=True)
class Recovery:
    time: float = 0.0  # in instants, in which the effect of a rare firing fades by e
    trouble: str = ""  # why paths are not known to come back


class Pushes:
    """The same pushes at every horizon, so that what one has found is not lost at the next."""

    def __init__(self, names: Sequence[str], pusher: Pusher, seed: SeedSequence) -> None:
        self._network, self._names, self._pusher = pusher.job.network, names, pusher
        count, chance = len(self._network.channels), np.random.default_rng(seed)
        self._chosen = chance.random((_SLOWING_PUSHES, 2, count)) < 0.5
        self._order = list(range(len(_EVEN_FIRINGS) + _SLOWING_PUSHES))
        self._strayed: set[int] = set()
        self._added = np.array([sum(c.change.values()) for c in self._network.channels])

    def _rates(self, number: int, is_common: NDArray[np.bool_], late: Track) -> Floats:
        if number < len(_EVEN_FIRINGS):
            return np.outer([0, _EVEN_FIRINGS[number]], np.ones(len(is_common)))
        slowed, forced = self._chosen[number - len(_EVEN_FIRINGS)]
        factors = np.where(slowed & is_common, _SLOWED, 1.0)
        if number % 2:  # to the very edge. What adds molecules has none, and is not hastened
            factors = np.where(slowed & is_common, 0.0, np.where(self._added > 0, 1.0, _HASTENED))
        extra, was_open = _FORCED_FIRINGS * (forced & ~is_common), late.integrals.any(axis=(1, 2))
        return np.array([factors, np.where(was_open, extra, _LURKING_FIRINGS)])

    def recovery(self, late: Track, length: float, times: Floats, seed: SeedSequence) -> Recovery:
        """Of the `late` paths, watched at `times` after pushes of that `length`."""
        totals, returns = Totals(self._network, self._names, late), [np.zeros(1)]
        job, stop = self._pusher.job, self._pusher.stop
        labels, before = totals.labels(late), late.rows(self._names)
        allowed = 1.5 * np.sqrt(before.var(axis=1).mean(axis=-1)) + 0.25 / _GROUP
        for number in sorted(self._order, key=lambda number: number not in self._strayed):
            group, own = _group(number, labels.shape[-1]), substream(seed, number)
            rates = self._rates(number, totals.is_common, late)
            try:
                pushed = self._pusher.push(late.at(-1, group), rates, length, own)
                after = Track.of(job, pushed.at(-1), times, _GROUP, substream(own, 2), stop)
            except SimulationError:  # other rates may well lead where the model breaks down
                if number in self._strayed:  # but paths that strayed must be seen to come back
                    return Recovery(trouble=_WELLS)
                continue
            is_home = (totals.labels(after)[:, None] == labels[:, group]).any(axis=1)
            later = after.rows(self._names)[:, len(times) // 2 :]
            moved = later.mean(axis=1) - before[..., group].mean(axis=1)
            trouble = _WELLS * bool(np.any(np.abs(moved).mean(axis=-1) > allowed))
            if (is_away := ~is_home.any(axis=0)).any():
                fired = pushed.firings[:, 0, is_away].sum(axis=-1) * totals.changed_by
                trouble = _TOTALS.format(self._culprit(fired, late))
            if trouble:
                self._strayed.add(number)
                return Recovery(trouble=trouble)
            returns.append(is_home.argmax(axis=0))
        trouble = self._after_rising(late, totals, length, times, substream(seed, len(self._order)))
        return Recovery(tail(np.concatenate(returns)), trouble)

    def _after_rising(
        self, late: Track, totals: Totals, length: float, times: Floats, seed: SeedSequence
    ) -> str:
        """Counts far above the usual may throw a switch for good. The way down may be long."""
        if not (self._network.events or totals.changed_by.any()):
            return ""
        job, stop, labels = self._pusher.job, self._pusher.stop, totals.labels(late)
        is_common, adds = totals.is_common, totals.is_common & (self._added > 0)
        spread = max(late.rows(list(self._network.species)).std(axis=(1, 2)).max(initial=1.0), 1.0)

        def are_home(track: Track, group: slice) -> bool:
            return bool((totals.labels(track)[:, None] == labels[:, group]).any(axis=(0, 1)).all())

        for number, (rise, kind) in enumerate(product(_RISES, range(_RISING_PUSHES))):
            group, own = _group(number, labels.shape[-1]), substream(seed, number)
            firings = min(rise * spread, job.max_steps / (8 * adds.sum() + 1))
            raised = adds & (self._chosen[kind, 0] if kind else True)
            extra = np.where(is_common, firings * raised, _LURKING_FIRINGS)
            rates = np.array([is_common & (self._added == 0), extra])
            is_home = True
            with suppress(SimulationError):  # paths that have left must be seen to come back
                pushed = self._pusher.push(late.at(-1, group), rates, length, own)
                if not (is_home := are_home(pushed, group)):
                    after = Track.of(job, pushed.at(-1), 2 * times, _GROUP, substream(own, 2), stop)
                    is_home = are_home(after, group)
            if not is_home:
                fired = pushed.firings[:, 0].sum(axis=-1) * totals.changed_by
                return _AFTER_RISING.format(self._culprit(fired, late))
        return ""

    def why_unmixed(self, late: Track) -> str:
        totals = Totals(self._network, self._names, late)
        slow = late.integrals.sum(axis=(1, 2)) * totals.changed_by
        return _TOTALS.format(self._culprit(slow, late)) if slow.any() else _DRIFT

    def _culprit(self, fired: Floats, late: Track) -> str:
        if not fired.any():
            return "an event that is seldom triggered"
        can_fire = late.integrals.any(axis=(1, 2))
        suspicion = fired * (1 + 1e6 * can_fire) * (1 + 1e12 * np.array(self._pusher.switched_on))
        channel = self._network.channels[np.argmax(suspicion)]
        changes = ", ".join(f"{name} {step:+}" for name, step in channel.change.items())
        return f"reaction {channel.name} ({changes})"
