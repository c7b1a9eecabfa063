"""The samples that bear out a guided estimate, whose parts come from the score and from pairs.

Neither part vouches for the other. Each needs samples of its own, in proportion to the square of
its share in the variance. A part that rests on one sample may be a quarter of the standard error.
"""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sensdask.estimators.girsanov import score_evidence, unusual
from sensdask.estimators.guided.drawing import Block, set_up
from sensdask.estimators.guided.guide import Guided
from sensdask.model.structure import channel_influence
from sensdask.simulation.job import JOBS_CACHED, Job
from sensdask.stats.moments import Floats
from sensdask.stats.reliability import FEWEST_EFFECTIVE, FEWEST_SPARSE_NONZERO


def evidence_of(job: Job, block: Block, found: Guided, arrays: Mapping[str, Floats]) -> Floats:
    """By (theta, output, time). `arrays` are those of the block's tuning."""
    outputs, scores = block.paths.outputs[: len(job.outputs)], found.scores
    is_unusual = unusual(outputs)
    by_score = _of_score(is_unusual, scores)
    if block.from_pairs is None:
        return by_score
    by_pairs = np.count_nonzero(block.from_pairs, axis=-1)
    spread = outputs.shape[-1] * np.var(found.samples + block.from_pairs, axis=-1)

    def worth(own: Floats, squares: Floats) -> Floats:
        """Of a part whose `own` samples of evidence have that sum of squares."""
        with np.errstate(over="ignore"):
            return np.maximum(own, np.maximum(own, 1.0) * (spread / (squares + 1e-300)) ** 2)

    def greatest(values: ArrayLike) -> Floats:
        """Of values by (entry, period): among a theta's that reach each output by each time."""
        so_far = np.maximum.accumulate(values, axis=1)[:, np.searchsorted(goals, job.times)]
        most = np.zeros(spread.shape)
        np.maximum.at(most, owner, _reaches(job)[..., None] * so_far[:, None])
        return most

    goals, owner = block.paths.goals, [entry.theta for entry in set_up(job).entries]
    constants, variance = arrays["constants"], outputs.var(axis=-1)
    is_paired = np.isfinite(constants)
    has_score = greatest(~is_paired) > 0
    remainders = found.outputs - found.outputs.mean(axis=-1, keepdims=True)
    for_score = worth(by_score, np.einsum("ptn,otn->pot", scores**2, remainders**2))
    for_score[~has_score] = np.inf
    # A channel that paths take often shows its part only on those whose output moves.
    moved, plain = 2.0 * is_unusual.sum(axis=-1), variance * np.sum(scores**2, axis=-1)[:, None]
    for_paths = np.where(moved > 0, worth(moved, plain * has_score), 0.0)
    for_paths[greatest(~is_paired | (arrays["sound"][:, None] > 0)) == 0] = np.inf
    # Pairs that have a channel to themselves may yet end as far apart as any two paths.
    alone = greatest(np.where(is_paired.all(axis=1, keepdims=True), constants, 0.0))
    with np.errstate(over="ignore"):
        far = 2 * (alone * np.sqrt(variance)) ** 2
    for_pairs = worth(by_pairs, np.sum(block.from_pairs**2, axis=-1) + far)
    return np.minimum.reduce([by_score + by_pairs, for_score, for_paths, for_pairs])


@lru_cache(JOBS_CACHED)
def _reaches(job: Job) -> NDArray[np.bool_]:
    """By (entry, output)."""
    channels = [entry.channel for entry in set_up(job).entries]
    return channel_influence(job.network, list(job.outputs.values()), channels)


def _of_score(is_unusual: NDArray[np.bool_], scores: Floats) -> Floats:
    """The samples that bear out the score's part.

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
