"""`auto`: the guided estimator, with IPA's pairs for the channels and times where they do better.

Pairs must serve where the score is biased, as where a rate is 0 and its derivative is not, and
where a channel fires too seldom to judge its score. The pilot's paths are not used again, so the
estimate is unbiased whatever it chose.
"""

from threading import Event

import numpy as np
from numpy.random import SeedSequence

from sensdask.estimators.auto.allocation import choose
from sensdask.estimators.guided.drawing import set_up
from sensdask.estimators.guided.sampling import sample
from sensdask.estimators.guided.tuning import tune
from sensdask.model.likelihood import is_flat_where_zero
from sensdask.simulation.job import Job
from sensdask.stats.tuning import Tuning

__all__ = ["prepare", "sample"]


def prepare(job: Job, seed: SeedSequence, stop: Event) -> Tuning:
    setup = set_up(job)
    flat = [
        is_flat_where_zero(job.thetas[e.theta], e.channel, setup.dynamics) for e in setup.entries
    ]
    return tune(job, np.array(flat, bool), choose, seed, stop)
