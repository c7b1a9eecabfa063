"""Batch means, for the error of a weighted sum of estimates that share their samples.

The weights may be unknown until the end, and all the covariances would be too many to keep.
"""

from collections.abc import Iterable

import numpy as np

from sensdask.stats.moments import Floats

BATCHES = 128


def batch_sums(samples: Floats) -> Floats:
    """Samples along the last axis are dealt out in turn. The batches are along a new first one."""
    *shape, count = samples.shape
    whole = count - count % BATCHES
    sums = samples[..., :whole].reshape(*shape, whole // BATCHES, BATCHES).sum(axis=-2)
    sums[..., : count - whole] += samples[..., whole:]
    return np.moveaxis(sums, -1, 0)


def batch_sizes(block_sizes: Iterable[int]) -> Floats:
    return np.sum([(n - 1 - np.arange(BATCHES)) // BATCHES + 1.0 for n in block_sizes], axis=0)


def deviations(sums: Floats, sizes: Floats) -> Floats:
    """From `sums` by (..., batch, output, time): each batch's, scaled to the spread of a sample."""
    sizes = sizes[:, None, None]
    mean = sums.sum(axis=-3, keepdims=True) / sizes.sum()
    return (sums - sizes * mean) / np.sqrt(np.maximum(sizes, 1.0))


def stderr_of_sum(stderrs: Floats, deviations: Floats) -> Floats:
    """Of terms by (theta, term), whose `deviations` are by (theta, batch, term).

    The batches give only the correlations, since each term's own error is known better.
    """
    together, apart = np.sum(deviations.sum(axis=2) ** 2, axis=1), np.sum(deviations**2, (1, 2))
    ratio = np.divide(together, apart, out=np.ones_like(apart), where=apart > 0)
    return np.sqrt(ratio * np.sum(stderrs**2, axis=1))
