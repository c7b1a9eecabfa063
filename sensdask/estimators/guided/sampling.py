"""`guided`: the sensitivity along one path, from a guess w of each firing's effect and the score Z.

    Σₖ ∫ ∂λₖ wₖ dt  +  ∫ dZ(t) · (f - b(t) - Σₖ ∫[t,T] wₖ (dNₖ - λₖ dt))

This is centred Girsanov plus a term of mean 0, for any guide w and baseline b that see only the
path's past and were fitted on other paths. It holds for each channel and period apart, so `auto`
can leave any of them to pairs.
"""

from threading import Event

import numpy as np
from numpy.random import SeedSequence

from sensdask.estimators.guided.drawing import Block, set_up
from sensdask.estimators.guided.evidence import evidence_of
from sensdask.estimators.guided.guide import Guide
from sensdask.estimators.guided.margin import plain_share
from sensdask.estimators.guided.tuning import tune
from sensdask.simulation.job import Job
from sensdask.stats.comoments import Joint
from sensdask.stats.moments import Moments
from sensdask.stats.tally import Tally
from sensdask.stats.tuning import Tuning


def prepare(job: Job, seed: SeedSequence, stop: Event) -> Tuning:
    return tune(job, np.ones(len(set_up(job).entries), bool), None, seed, stop)


def sample(job: Job, tuning: Tuning, samples: int, seed: SeedSequence, stop: Event) -> Tally:
    setup, guide = set_up(job), Guide.from_arrays(tuning.arrays)
    constants = tuning.arrays["constants"]
    block = Block.draw(job, guide.goals, constants, samples, seed, stop)
    paths, paired = block.paths, np.flatnonzero(np.isfinite(constants).any(axis=1))
    plain = plain_share(float(tuning.arrays["margin"]), tuning.drawn + np.arange(samples))
    found = guide.apply(block.counting, paths, block.scored, 1 - plain)

    evidence = evidence_of(job, block, found, tuning.arrays)
    from_paths = found.samples
    if block.from_pairs is not None:
        from_paths += block.from_pairs
    by_theta = [
        setup.outputs.moments(p, from_paths[p], paths.outputs).resting_on(
            setup.outputs.evidence(p, evidence[p])
        )
        for p in range(len(job.thetas))
    ]
    started = np.zeros((len(job.thetas), len(job.times)))
    owner = np.array([setup.entries[n].theta for n in paired], int)
    np.add.at(started, (owner[:, None], np.searchsorted(job.times, guide.goals)), paths.totals)
    moments = {"sensitivity": Moments.stack(by_theta), "expectation": Moments.of(found.outputs)}
    joint = Joint(job.linked, found.outputs)
    for terms in from_paths:
        joint.add(terms)
    return Tally(samples, moments, {"pairs": started} if tuning.choices else {}, joint.comoments)
