"""Carrying a guide over to other parameter values, on a few paths that are not used again.

Its weights change slowly with the values. Its baselines follow the mean, which soon moves by more
than the noise that a good guide leaves.
"""

from dataclasses import replace
from threading import Event

import numpy as np

from sensdask.estimators.guided.draws import best_share, counted
from sensdask.estimators.guided.guide import Guide
from sensdask.estimators.pilot import Block, Renewal, Tuning
from sensdask.kernels.numba_support.simd import GROUP
from sensdask.simulation.engines import engine_of
from sensdask.simulation.job import Job
from sensdask.stats.moments import Moments


def renew(job: Job, tuning: Tuning, block: Block, stop: Event) -> Renewal:
    guide, by_pairs = Guide.from_arrays(tuning.arrays), np.isfinite(tuning.arrays["constants"])
    is_scored = ~by_pairs.all(axis=1)
    recording = counted(job, is_scored, by_pairs.any(axis=1))  # as the samples', so bound once
    count = -(-block.samples // GROUP) * GROUP
    paths = engine_of(job).paths(count, block.seed, stop, recording, goals=guide.goals)
    scored, outputs = ~by_pairs[is_scored].T, paths.outputs[: len(job.outputs)]

    # Other weights, or values across a switch, can make a guide worse than none.
    whole = guide.apply_whole(job, paths, scored)
    share = best_share(outputs, outputs - whole.outputs)
    guide = replace(
        guide,
        sample_shares=np.minimum(guide.sample_shares, share),
        output_shares=np.minimum(guide.output_shares, share),
    )
    found = guide.shrunk(whole, job, paths, scored)
    guide = replace(guide, centre=found.outputs.mean(axis=-1))
    if guide.weights.size:
        coefficients, ranges = guide.coefficients.copy(), guide.ranges.copy()
        coefficients[:, :, 0, 0] += found.offsets
        ranges[:, :, guide.axes.shape[2] - 1] += found.offsets[..., None]
        guide = replace(guide, coefficients=coefficients, ranges=ranges)
    firings = Moments.of(paths.counting.integrals(paths.records).sum(axis=1).T)
    return Renewal(replace(tuning, arrays={**tuning.arrays, **vars(guide)}), firings)
