"""`guided`: the sensitivity along one path, from a guess w of each firing's effect and the score Z.

    Σₖ ∫ ∂λₖ wₖ dt  +  ∫ dZ(t) · (f - b(t) - Σₖ ∫[t,T] wₖ (dNₖ - λₖ dt))

This is centred Girsanov plus a term of mean 0, for any guide w and baseline b that see only the
path's past and were fitted on other paths. It holds for each channel and period apart, so `auto`
can leave any of them to pairs.
"""

from threading import Event

import numpy as np
from numpy.random import SeedSequence
from numpy.typing import NDArray

from sensdask.estimators.girsanov import score_evidence, unusual
from sensdask.estimators.guided.drawing import Block, set_up
from sensdask.estimators.guided.guide import Guide
from sensdask.estimators.guided.margin import plain_share
from sensdask.estimators.guided.tuning import tune
from sensdask.simulation.job import Job
from sensdask.stats.comoments import Joint
from sensdask.stats.moments import Floats, Moments
from sensdask.stats.reliability import FEWEST_EFFECTIVE, FEWEST_SPARSE_NONZERO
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

    evidence = _evidence(unusual(paths.outputs[: setup.outputs.count]), found.scores)
    from_paths = found.samples
    if block.from_pairs is not None:
        evidence += np.count_nonzero(block.from_pairs, axis=-1)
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


def _evidence(is_unusual: NDArray[np.bool_], scores: Floats) -> Floats:
    """By (theta, output, time): the samples that bear out the score's part of the estimate.

    The guide's terms are in every sample, and prove nothing. The output must move, the score must
    take both signs, and where each is rare, they must have come together or be sure to have.
    """
    count, moved = scores.shape[-1], is_unusual.sum(axis=-1)
    positive = scores > 0
    rarer = np.where(2 * positive.sum(axis=-1, keepdims=True) < count, positive, scores < 0)
    joint = np.count_nonzero(is_unusual & rarer[:, None], axis=-1)
    likely = np.maximum(joint, moved * rarer.sum(axis=-1)[:, None] / count)
    together = likely * FEWEST_SPARSE_NONZERO / FEWEST_EFFECTIVE
    return np.minimum(np.minimum(2.0 * moved, score_evidence(scores)[:, None]), together)
