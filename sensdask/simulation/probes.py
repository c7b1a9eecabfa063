"""A few pairs for each of some entries, to learn what one more firing does and what that costs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from threading import Event

import numpy as np
from numpy.random import SeedSequence

from sensdask.kernels.starts import BATCHES, COUNT, ENTRY, INTERVAL, MEASURE, SYSTEMATIC, Queue
from sensdask.model.dynamics import Dynamics
from sensdask.simulation.job import Job
from sensdask.simulation.lowering import Entry, lower
from sensdask.simulation.runs import PathRun, run_with_pairs, substream
from sensdask.stats.moments import Floats
from sensdask.symbolic.tape import IntList

_PAIR_STEP_WORK = 1.7  # in steps of one path
_PAIR_START_WORK = 60.0
_MOST_OVER_DUE = 3
_CHEAP_WORK, _MOST_CHEAP_PATHS = 1e7, 16384


@dataclass(frozen=True)
class Probe:
    """By (entry, span), and the last three by output and time too. D has the sign of the slope."""

    pairs: Floats
    work: Floats  # of them all
    nonzero: Floats
    total: Floats  # of D
    squares: Floats

    def __add__(self, other: "Probe") -> "Probe":
        return Probe(*map(np.add, vars(self).values(), vars(other).values()))


class Prober:
    """Measures the mean integral of each entry's |slope| in each interval between the goals.

    An entry's total below `faint` may come from a state that few paths reach. If paths are cheap,
    it then takes many more.
    """

    def __init__(
        self,
        job: Job,
        dynamics: Dynamics,
        entries: Sequence[Entry],
        goals: Floats,
        paths: int,
        seed: SeedSequence,
        stop: Event,
        faint: float = 0.0,
    ) -> None:
        self._goals, self._seed, self._stop = goals, seed, stop
        self._main = lower(job, dynamics, list(job.outputs.values()), entries=entries)
        run = PathRun(self._main, paths, seed, placement=MEASURE, goals=goals).finish(stop)
        more = cheap_paths(run.steps_per_path * (self._main.step_work + len(entries)))
        if more > 2 * paths and (run.totals.sum(axis=1) < faint * paths).any():
            paths = more
            run = PathRun(self._main, paths, seed, placement=MEASURE, goals=goals).finish(stop)
        self.integrals, self.steps, self.paths = run.totals / paths, run.steps_per_path, paths
        self.output_spread = run.outputs.std(axis=-1)

    def probe(self, span: IntList, pairs: Floats, max_steps: int | None = None) -> Probe:
        """About `pairs` by (entry, span), where `span` gives each interval's."""
        job = self._main.job
        limited = replace(job, max_steps=max_steps or job.max_steps)
        auxiliary = lower(limited, self._main.dynamics, list(job.outputs.values()))
        member = span[:, None] == np.arange(pairs.shape[1])
        with np.errstate(all="ignore"):
            constants = self.paths * with_floor(self.integrals @ member) / pairs
        constants = np.where(constants > 1e-290, constants, np.inf)[:, span]
        self._seed = substream(self._seed, 2)
        seeds = self._seed, substream(self._seed, 3)
        paths = PathRun(
            self._main, self.paths, seeds[0], placement=SYSTEMATIC, constants=constants,
            goals=self._goals,
        )  # fmt: skip
        accounts = np.arange(pairs.size).reshape(pairs.shape)[:, span].copy()
        started, chance = np.zeros(pairs.shape), np.random.default_rng(substream(self._seed, 4))

        def screen(queue: Queue) -> None:
            """An account that meets more slope than was measured stops at a few times its due."""
            batches = queue.batches[: queue.used[BATCHES]]
            own = accounts[batches[:, ENTRY].astype(int), batches[:, INTERVAL].astype(int)]
            asked = np.bincount(own, batches[:, COUNT], pairs.size)
            share = np.maximum(_MOST_OVER_DUE * pairs - started, 0.0).ravel() / (asked + 1e-9)
            kept = batches[chance.random(len(own)) < share[own]]
            own = accounts[kept[:, ENTRY].astype(int), kept[:, INTERVAL].astype(int)]
            started.reshape(-1)[:] += np.bincount(own, kept[:, COUNT], pairs.size)
            queue.batches[: len(kept)], queue.used[BATCHES] = kept, len(kept)

        run = run_with_pairs(paths, auxiliary, seeds[1], self._stop, accounts, screen)
        met = paths.totals * np.where(paths.totals > 0, constants, 0.0) / self.paths
        flooded = (paths.totals @ member > _MOST_OVER_DUE * pairs)[:, span]
        self.integrals = np.where(flooded, met, self.integrals)
        work = run.steps.reshape(pairs.shape) * _PAIR_STEP_WORK * auxiliary.step_work
        powers = run.powers.reshape(*pairs.shape, len(job.outputs), len(job.times), 3)
        return Probe(started, work + _PAIR_START_WORK * started, *np.moveaxis(powers, -1, 0))


def cheap_paths(path_work: float) -> int:
    """How many take about a hundredth of a second."""
    return int(min(_CHEAP_WORK / max(path_work, 1.0), _MOST_CHEAP_PATHS))


def with_floor(integrals: Floats) -> Floats:
    """By (entry, span). Pairs must not flood in where the pilot saw next to no slope."""
    return np.maximum(integrals, 0.02 * integrals.mean(axis=1, keepdims=True))
