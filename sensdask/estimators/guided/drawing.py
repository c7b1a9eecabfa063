"""The paths and pairs of a block of guided samples, and a guide's trial on such a block."""

from dataclasses import dataclass, replace
from functools import lru_cache
from threading import Event

import numpy as np
from numpy.random import SeedSequence
from numpy.typing import NDArray

from sensdask.estimators.guided.counting import Counting
from sensdask.estimators.guided.guide import Guide
from sensdask.estimators.ipa import slope_entries
from sensdask.estimators.outputs import Outputs
from sensdask.kernels.starts import SYSTEMATIC
from sensdask.model.dynamics import Dynamics
from sensdask.simulation.job import JOBS_CACHED, Job
from sensdask.simulation.lowering import Entry, Lowered, lower
from sensdask.simulation.runs import PathRun, run_with_pairs, substream
from sensdask.stats.moments import Floats

_FAILED = 2 / 3  # the best share of a guide; at a half, the whole of it does no better than none
_HARMLESS = 0.01  # of `cgt`'s variance: a guide beside exact pairs may add that much


@dataclass(frozen=True)
class Setup:
    job: Job
    dynamics: Dynamics
    outputs: Outputs
    entries: list[Entry]
    auxiliary: Lowered


@lru_cache(JOBS_CACHED)
def set_up(job: Job) -> Setup:
    dynamics, outputs = Dynamics(job.network), Outputs.of(job)
    auxiliary = lower(job, dynamics, list(job.outputs.values()))
    return Setup(job, dynamics, outputs, slope_entries(job, dynamics, outputs), auxiliary)


@lru_cache(JOBS_CACHED)
def counting_for(job: Job, scored: tuple[int, ...], paired: tuple[int, ...]) -> Counting:
    setup = set_up(job)
    by_scores, by_pairs = ([setup.entries[n] for n in chosen] for chosen in (scored, paired))
    return Counting.of(job, setup.dynamics, setup.outputs, by_scores, by_pairs)


@dataclass(frozen=True)
class Block:
    counting: Counting
    paths: PathRun
    scored: NDArray[np.bool_]  # (period, entry of `counting`)
    from_pairs: Floats | None  # (theta, output, time, sample)

    @classmethod
    def draw(
        cls, job: Job, goals: Floats, constants: Floats, count: int, seed: SeedSequence, stop: Event
    ) -> "Block":
        """`constants` has IPA's C by (entry, period), and inf where the score serves."""
        by_pairs = np.isfinite(constants)
        scored, paired = np.flatnonzero(~by_pairs.all(axis=1)), np.flatnonzero(by_pairs.any(axis=1))
        counting = counting_for(job, tuple(scored), tuple(paired))
        paths = PathRun(
            counting.lowered,
            count,
            seed,
            placement=SYSTEMATIC,
            constants=constants[paired],
            goals=goals,
        )
        if not len(paired):
            return cls(counting, paths.finish(stop), ~by_pairs[scored].T, None)
        pairs = run_with_pairs(paths, set_up(job).auxiliary, substream(seed, 2), stop)
        return cls(counting, paths, ~by_pairs[scored].T, pairs.sums)


def tried(guide: Guide, block: Block, plain_variance: Floats) -> Guide:
    """With the share that is best on paths it was not fitted to, wherever it fails on them."""
    whole, plain = (guide.apply(block.counting, block.paths, block.scored, k) for k in (1.0, 0.0))
    pairs = 0.0 if block.from_pairs is None else block.from_pairs
    shares = _share(plain.samples + pairs, plain.samples - whole.samples)
    shares[np.var(whole.samples + pairs, axis=-1) < _HARMLESS * plain_variance] = 1.0
    shares[~set_up(block.counting.lowered.job).outputs.influenced] = 1.0  # those samples are unused
    return replace(
        guide,
        sample_shares=shares,
        output_shares=_share(plain.outputs, plain.outputs - whole.outputs),
    )


def _share(plain: Floats, removed: Floats) -> Floats:
    plain, removed = (x - x.mean(axis=-1, keepdims=True) for x in (plain, removed))
    product, square = (np.einsum("...n,...n->...", removed, x) for x in (plain, removed))
    return np.where(product >= _FAILED * square, 1.0, np.maximum(product, 0.0) / (square + 1e-300))
