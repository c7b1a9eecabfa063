"""Plain paths, for the means and variances of `simulate`."""

from functools import lru_cache
from threading import Event

import numpy as np
from numpy.random import SeedSequence

from sensdask.estimators.rare import unseen_by
from sensdask.model.dynamics import Dynamics
from sensdask.simulation.job import JOBS_CACHED, Job
from sensdask.simulation.lowering import Lowered, lower
from sensdask.simulation.runs import PathRun, leap_counts, substream
from sensdask.simulation.survey import block_size, rehearse_exactly, work_per_path
from sensdask.stats.comoments import Joint
from sensdask.stats.moments import Moments
from sensdask.stats.tally import Tally
from sensdask.stats.tuning import Tuning


@lru_cache(JOBS_CACHED)
def _lowered(job: Job) -> Lowered:
    return lower(job, Dynamics(job.network), list(job.outputs.values()))


def prepare(job: Job, seed: SeedSequence, stop: Event) -> Tuning:
    lowered = _lowered(job)
    rehearse_exactly(job, lowered.dynamics, lambda j: work_per_path(_lowered(j), seed, stop))
    size = block_size(job, work_per_path(lowered, seed, stop))
    unseen = unseen_by(job, [], None, substream(seed, 2), stop)
    return Tuning(size, np.zeros((0, len(job.outputs)), bool), unseen=unseen)


def sample(job: Job, tuning: Tuning, samples: int, seed: SeedSequence, stop: Event) -> Tally:
    lowered = _lowered(job)
    paths = PathRun(lowered, samples, seed).finish(stop)
    expectation = Moments.of(paths.outputs)
    joint = Joint(job.linked, paths.outputs).comoments if job.linked else {}
    return Tally(samples, {"expectation": expectation}, leap_counts(paths), joint)
