"""Probes by the lanes."""

from dataclasses import replace
from threading import Event

import numpy as np
from numpy.random import SeedSequence

from sensdask.kernels.starts import BATCHES, COUNT, ENTRY, INTERVAL, MEASURE, SYSTEMATIC, Queue
from sensdask.simulation.engine import Probe, cheap_paths, with_floor
from sensdask.simulation.job import substream
from sensdask.simulation.runs import PathRun, Side, run_with_pairs
from sensdask.stats.moments import Floats
from sensdask.symbolic.tape import IntList

_PAIR_STEP_WORK = 1.7  # in steps of one path
_PAIR_START_WORK = 60.0
_MOST_OVER_DUE = 3


class LaneProber:
    def __init__(
        self,
        main: Side,
        auxiliary: Side,
        goals: Floats | None,
        paths: int,
        seed: SeedSequence,
        stop: Event,
        faint: float,
    ) -> None:
        self._main, self._auxiliary, self._seed, self._stop = main, auxiliary, seed, stop
        run = PathRun(main, paths, seed, MEASURE, goals=goals).finish(stop)
        more = cheap_paths(run.steps * (main.lowered.step_work + len(run.totals)))
        if more > 2 * paths and (run.totals.sum(axis=1) < faint * paths).any():
            paths, run = more, PathRun(main, more, seed, MEASURE, goals=goals).finish(stop)
        self.integrals, self.steps, self.paths = run.totals / paths, run.steps, paths
        self.output_spread, self._goals = run.outputs.std(axis=-1), run.goals

    def probe(self, span: IntList, pairs: Floats, max_steps: int | None = None) -> Probe:
        job = self._main.job
        auxiliary = self._auxiliary._replace(job=replace(job, max_steps=max_steps or job.max_steps))
        member = span[:, None] == np.arange(pairs.shape[1])
        with np.errstate(all="ignore"):
            constants = self.paths * with_floor(self.integrals @ member) / pairs
        constants = np.where(constants > 1e-290, constants, np.inf)[:, span]
        self._seed = substream(self._seed, 2)
        seeds = self._seed, substream(self._seed, 3)
        paths = PathRun(self._main, self.paths, seeds[0], SYSTEMATIC, constants, self._goals)
        strata = np.arange(pairs.size).reshape(pairs.shape)[:, span].copy()
        started, chance = np.zeros(pairs.shape), np.random.default_rng(substream(self._seed, 4))

        def screen(queue: Queue) -> None:
            """A stratum that meets more slope than was measured stops at a few times its due."""
            batches = queue.batches[: queue.used[BATCHES]]
            own = strata[batches[:, ENTRY].astype(int), batches[:, INTERVAL].astype(int)]
            asked = np.bincount(own, batches[:, COUNT], pairs.size)
            share = np.maximum(_MOST_OVER_DUE * pairs - started, 0.0).ravel() / (asked + 1e-9)
            kept = batches[chance.random(len(own)) < share[own]]
            own = strata[kept[:, ENTRY].astype(int), kept[:, INTERVAL].astype(int)]
            started.reshape(-1)[:] += np.bincount(own, kept[:, COUNT], pairs.size)
            queue.batches[: len(kept)], queue.used[BATCHES] = kept, len(kept)

        run = run_with_pairs(paths, auxiliary, seeds[1], self._stop, strata, screen)
        met = paths.totals * np.where(paths.totals > 0, constants, 0.0) / self.paths
        flooded = (paths.totals @ member > _MOST_OVER_DUE * pairs)[:, span]
        self.integrals = np.where(flooded, met, self.integrals)
        work = run.steps.reshape(pairs.shape) * _PAIR_STEP_WORK * auxiliary.lowered.step_work
        powers = run.powers.reshape(*pairs.shape, len(job.outputs), len(job.times), 3)
        return Probe(started, work + _PAIR_START_WORK * started, *np.moveaxis(powers, -1, 0))
