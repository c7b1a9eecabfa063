"""Channels that a run may never sample, though the model says that they are there.

A few pairs show what one firing of each does. That times its rate, or its rate's derivative, is
what a run that misses the channel is off by.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from threading import Event

import numpy as np
from numpy.random import SeedSequence
from numpy.typing import NDArray

from sensdask.errors import SimulationError
from sensdask.model.dynamics import Dynamics
from sensdask.model.structure import influence
from sensdask.simulation.job import Job
from sensdask.simulation.lowering import Entry
from sensdask.simulation.probes import Prober
from sensdask.stats.moments import Floats
from sensdask.stats.unseen import Unseen

RARE = 0.05  # per sample: 200 samples are sure to meet what is commoner
_PATHS = 32
_PAIRS, _PAIRS_OF_ONE = 256, (8, 64)  # in all, and the fewest and most for one entry
_LONGEST_PAIR = 100  # in paths


@dataclass(frozen=True)
class Effects:
    """Of one more firing, by (entry, output, time), averaged along the entry's slope."""

    mean: Floats
    spread: Floats
    error: Floats  # of the mean


class RareChannels:
    """Its entries are first each channel's rate, and then the given slopes."""

    def __init__(
        self, job: Job, dynamics: Dynamics, slopes: Sequence[Entry], seed: SeedSequence, stop: Event
    ) -> None:
        self._job, self._dynamics, self._slopes = job, dynamics, slopes
        exact, count = job.scheme is None, len(dynamics.laws)
        rates = [Entry(0, k, dynamics.rate(k, exact)) for k in range(count)]
        self._entries, self._seed, self._stop = [*rates, *slopes], seed, stop
        prober = self._prober(self._entries)
        self.steps, self._integrals = prober.steps, prober.integrals.sum(axis=1)
        self.firings, self.slope_integrals = np.split(self._integrals, [count])

    def _prober(self, entries: Sequence[Entry]) -> Prober:
        job = replace(self._job, thetas=self._job.thetas or ("",))
        goals = np.array(job.times)
        return Prober(job, self._dynamics, entries, goals, _PATHS, self._seed, self._stop)

    def effects(self, wanted: NDArray[np.bool_]) -> Effects:
        """0 for the entries that are not wanted, and for those whose slope was always 0."""
        job, wanted = self._job, wanted & (self._integrals > 0)
        mean, spread, error = np.zeros((3, len(wanted), len(job.outputs), len(job.times)))
        if not wanted.any():
            return Effects(mean, spread, error)
        prober = self._prober([self._entries[n] for n in np.flatnonzero(wanted)])
        pairs = np.full((wanted.sum(), 1), np.clip(_PAIRS / wanted.sum(), *_PAIRS_OF_ONE))
        limit = min(int(_LONGEST_PAIR * (self.steps + 1000)), job.max_steps)
        try:
            found = prober.probe(np.zeros(len(job.times), int), pairs, limit)
        except SimulationError:  # a firing may start something huge, which each step adds to
            spread[wanted] = error[wanted] = limit
            return Effects(mean, spread, error)
        count = np.maximum(found.pairs[..., None], 1.0)
        mean[wanted] = found.total[:, 0] / count
        spread[wanted] = np.sqrt(np.maximum(found.squares[:, 0] / count - mean[wanted] ** 2, 0.0))
        spread[spread < 1e-6 * np.abs(mean)] = 0.0
        error[wanted] = spread[wanted] / np.sqrt(count)
        return Effects(mean, spread, error)

    def unseen(self, statistic: str, sampled: Floats, *misses: Floats) -> dict[str, Unseen]:
        """For a tuning. `sampled` is how often a sample takes each slope's channel on its account.

        Each of `misses` is by (entry, output, time): a part of what a run gets wrong per firing.
        """
        job, count = self._job, len(self.firings)
        parts = [miss * self._integrals[:, None, None] for miss in misses if miss.any()]
        if not parts:
            return {}
        if statistic == "expectation":
            routes = [Unseen.of(self.firings, part[:count]) for part in parts]
        else:
            # Theta may also move a rare channel's rate through the counts: in proportion, say.
            laws = [channel.propensity for channel in job.network.channels]
            sizes = np.abs([job.network.parameters[theta] or np.inf for theta in job.thetas])
            through = influence(job.network, laws, job.thetas).T / sizes
            owner = np.equal.outer([e.theta for e in self._slopes], range(len(job.thetas)))
            routes = [_by_theta(self.firings, through, part[:count]) for part in parts]
            routes += [_by_theta(sampled, owner, part[count:]) for part in parts]
        return {statistic: sum(routes[1:], routes[0])}


def _by_theta(rates: Floats, shares: Floats, parts: Floats) -> Unseen:
    rare = (rates < RARE) & parts.any(axis=(1, 2))
    return Unseen.of(rates[rare], shares[rare, :, None, None] * parts[rare, None])


def unseen_by(
    job: Job, slopes: Sequence[Entry], per_slope: float | None, seed: SeedSequence, stop: Event
) -> dict[str, Unseen]:
    """For a method that samples a channel `per_slope` times per unit of integrated slope.

    With None, it sees only the firings.
    """
    rare = RareChannels(job, Dynamics(job.network), slopes, seed, stop)
    channels = np.array([entry.channel for entry in slopes], int)
    sampled = rare.firings[channels] if per_slope is None else per_slope * rare.slope_integrals
    effects = rare.effects(np.r_[rare.firings < RARE, (sampled < RARE) & (per_slope is not None)])
    misses = effects.mean, effects.error
    for miss in misses if per_slope is None else ():  # so that no theta has a say in the probe
        miss[len(rare.firings) :] = np.abs(miss[channels])
    found = rare.unseen("expectation", sampled, *misses)
    return found | (rare.unseen("sensitivity", sampled, *misses) if job.thetas else {})
