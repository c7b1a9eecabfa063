"""Channels that a run may never sample, though the model says that they are there.

A few pairs show what one firing of each does. That times its rate, or its rate's derivative, is
what a run that misses the channel is off by. A channel that paths often take may still be one that
hardly ever fires in one path of a pair alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from threading import Event

import numpy as np
from numpy.random import SeedSequence
from numpy.typing import NDArray

from sensdask.errors import SimulationError
from sensdask.estimators.partings import LONGEST_PAIR, count_partings
from sensdask.estimators.thresholds import uncrossed
from sensdask.model.dynamics import Dynamics
from sensdask.model.responses import alters_effect
from sensdask.model.structure import influence, initial_state
from sensdask.simulation.job import Job
from sensdask.simulation.lowering import Entry
from sensdask.simulation.probes import Prober
from sensdask.stats.moments import Floats
from sensdask.stats.unseen import Unseen
from sensdask.symbolic.algebra import evaluate
from sensdask.symbolic.derivative import derivative
from sensdask.symbolic.expr import ZERO

RARE = 0.05  # per sample: 200 samples are sure to meet what is commoner
_PATHS = 32
_PAIRS, _PAIRS_OF_ONE = 256, (8, 64)  # in all, and the fewest and most for one entry
_FAR = 3.0  # times the output's ordinary change: a smaller effect is lost in the noise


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
        prober = self._prober(self._entries, _PATHS, faint=RARE)
        self._paths, self._output_spread = prober.paths, prober.output_spread
        self.steps, self._integrals = prober.steps, prober.integrals.sum(axis=1)
        self.firings, self.slope_integrals = np.split(self._integrals, [count])

    def _prober(self, entries: Sequence[Entry], paths: int, faint: float = 0.0) -> Prober:
        job = replace(self._job, thetas=self._job.thetas or ("",))
        goals = np.array(job.times)
        return Prober(job, self._dynamics, entries, goals, paths, self._seed, self._stop, faint)

    @cached_property
    def _jumps(self) -> Floats:
        """By (channel, output, time): how far a firing moves the output in the initial state."""
        job, channels = self._job, self._job.network.channels
        values = dict(job.network.parameters) | {
            name: start + np.array([[0], *([c.change.get(name, 0)] for c in channels)])
            for name, start in initial_state(job.network).items()
        }
        shape, times = (1 + len(channels), len(job.times)), np.array(job.times)
        found = [np.broadcast_to(evaluate(f, values, times), shape) for f in job.outputs.values()]
        outputs = np.stack(found, axis=1)
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(np.abs(outputs[1:] - outputs[0]), posinf=0.0)

    def effects(self, wanted: NDArray[np.bool_]) -> Effects:
        """0 for the entries that are not wanted, and for those whose slope was always 0."""
        job, wanted = self._job, wanted & (self._integrals > 0)
        mean, spread, error = np.zeros((3, len(wanted), len(job.outputs), len(job.times)))
        if not wanted.any():
            return Effects(mean, spread, error)
        prober = self._prober([self._entries[n] for n in np.flatnonzero(wanted)], self._paths)
        pairs = np.full((wanted.sum(), 1), np.clip(_PAIRS / wanted.sum(), *_PAIRS_OF_ONE))
        limit = min(int(LONGEST_PAIR * (self.steps + 1000)), job.max_steps)
        try:
            found = prober.probe(np.zeros(len(job.times), int), pairs, limit)
        except SimulationError:  # a firing may start something huge, which each step adds to
            per_step = np.maximum(self._jumps.max(axis=0), self._output_spread)
            spread[wanted] = error[wanted] = job.max_steps * np.where(per_step > 0, per_step, 1.0)
            return Effects(mean, spread, error)
        count = np.maximum(found.pairs[..., None], 1.0)
        mean[wanted] = found.total[:, 0] / count
        spread[wanted] = np.sqrt(np.maximum(found.squares[:, 0] / count - mean[wanted] ** 2, 0.0))
        spread[spread < 1e-6 * np.abs(mean)] = 0.0
        error[wanted] = spread[wanted] / np.sqrt(count)
        # The probe's own paths may not have reached the states in which the channel fires.
        for n in np.flatnonzero(wanted)[found.pairs[:, 0] == 0]:
            spread[n] = error[n] = self._jumps[self._entries[n].channel]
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

    def beyond_rates(self, effects: Effects) -> dict[str, Unseen]:
        """What any method may miss, besides how theta moves the rates of rare channels."""
        thresholds = uncrossed(self._job, self._dynamics, self.steps, self._seed, self._stop)
        return joined(self._altered(effects), self._in_direct_terms(), thresholds)

    def _altered(self, effects: Effects) -> dict[str, Unseen]:
        """Theta may change what a rare firing does: in proportion, say, and at 0 like a rate."""
        job, count = self._job, len(self.firings)
        size = np.hypot(effects.mean, effects.spread)[:count]
        parts = np.where(size > _FAR * self._output_spread, size, 0.0) * self.firings[:, None, None]
        far = np.flatnonzero(parts.any(axis=(1, 2)) & (self.firings < RARE))
        if not (len(far) and job.thetas):
            return {}
        alters = alters_effect(self._dynamics, far.tolist(), [*job.outputs.values()], job.thetas)
        sizes = np.abs([job.network.parameters[t] or 1 / job.times[-1] for t in job.thetas])
        shares = (alters / sizes[:, None])[..., None]
        return {"sensitivity": Unseen.of(self.firings[far], shares * parts[far, None])}

    def _in_direct_terms(self) -> dict[str, Unseen]:
        """The mean of ∂f/∂θ misses what any expectation does."""
        job, state = self._job, initial_state(self._job.network).keys()
        terms = {
            (p, n): term
            for p, theta in enumerate(job.thetas)
            for n, output in enumerate(job.outputs.values())
            if (term := derivative(output, theta)) != ZERO and not state.isdisjoint(term.symbols)
        }
        if not terms or self.firings.min() >= RARE:
            return {}
        plain = replace(job, outputs={str(cell): f for cell, f in terms.items()}, thetas=())
        try:
            routes = unseen_by(plain, [], None, self._seed, self._stop).get("expectation")
        except SimulationError:  # a method that needs the term will say that it is not finite
            return {}
        if not routes:
            return {}
        effects = np.zeros((len(routes.rates), len(job.thetas), len(job.outputs), len(job.times)))
        effects[:, *np.transpose(list(terms))] = routes.effects
        return {"sensitivity": Unseen(routes.rates, effects)}

    def between_pairs(self, pairs: Floats, weights: Floats, partings: Floats) -> dict[str, Unseen]:
        """Of some kinds of pair: how many a sample has, their weight by (kind, theta), and by
        (kind, channel) how often the channel fires in one path of a pair alone.
        """
        rates = pairs[:, None] * partings
        wanted = ((partings > 0) & (rates < RARE)).any(axis=0)
        effects = self.effects(np.r_[wanted, np.zeros(len(self._slopes), bool)])
        sizes = np.hypot(effects.mean, effects.error)[: len(self.firings)]
        sizes[self.firings == 0] = self._jumps[self.firings == 0]
        # A reliable run has hundreds of pairs that end a step apart, so a few more do not matter.
        step = np.where(self._jumps > 0, self._jumps, np.inf).min(axis=0)
        sizes[sizes <= _FAR * np.where(np.isfinite(step), step, 0.0)] = 0.0
        return parting_routes(pairs, weights, partings, sizes)


def parting_routes(
    pairs: Floats, weights: Floats, partings: Floats, sizes: Floats
) -> dict[str, Unseen]:
    """As `between_pairs`, with the size of a firing's effect by (channel, output, time)."""
    routes = [
        _by_theta(count * often, np.outer(often, weight), sizes)
        for count, weight, often in zip(pairs, weights, partings, strict=True)
        if often.any()
    ]
    return {"sensitivity": sum(routes[1:], routes[0])} if routes else {}


def joined(*all_routes: dict[str, Unseen]) -> dict[str, Unseen]:
    found: dict[str, Unseen] = {}
    for routes in all_routes:
        found |= {name: found[name] + x if name in found else x for name, x in routes.items()}
    return found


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
    found |= rare.unseen("sensitivity", sampled, *misses) if job.thetas else {}
    found = joined(found, rare.beyond_rates(effects))
    if per_slope is None or not slopes:
        return found
    partings = count_partings(job, slopes, np.arange(len(rare.firings)), rare.steps, seed, stop)
    weights = np.eye(len(job.thetas))[[e.theta for e in slopes]] * rare.slope_integrals[:, None]
    return joined(found, rare.between_pairs(sampled, weights, partings))
