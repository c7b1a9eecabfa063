"""What every pilot starts with: a few paths that find faults early and count the work."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from threading import Event

import numpy as np

from sensdask.kernels.numba_support.simd import GROUP
from sensdask.model.dynamics import Dynamics
from sensdask.simulation.faults import StepLimitError
from sensdask.simulation.job import Job
from sensdask.simulation.lowering import Lowered
from sensdask.simulation.runs import PathRun
from sensdask.stats.tuning import BLOCK_WORK

_BLOCK_VALUES = 2**21
_FEWEST_IN_BLOCK, _MOST_IN_BLOCK = 32, 2**16
_REHEARSED_STEPS = 50_000


def work_per_path(lowered: Lowered, seed: np.random.SeedSequence, stop: Event) -> float:
    """From one group of lanes, which reaches the step limit sooner than many would."""
    return PathRun(lowered, GROUP, seed).finish(stop).steps_per_path * lowered.step_work


def _paths_that_fit(job: Job, copies: float) -> float:
    """How many samples may be in memory at once, with `copies` numbers per output and time."""
    return _BLOCK_VALUES / (copies * len(job.outputs) * len(job.times))


def block_size(job: Job, work_per_sample: float, copies: float = 1, fewest: float = 0) -> int:
    """A power of two, such that a block is short, and fits unless `fewest` samples would not."""
    size = min(BLOCK_WORK / work_per_sample, max(_paths_that_fit(job, copies), fewest))
    return min(max(2 ** round(math.log2(size)), _FEWEST_IN_BLOCK), _MOST_IN_BLOCK)


def rehearse_exactly(job: Job, dynamics: Dynamics, run: Callable[[Job], object]) -> None:
    """Leaps take a negative propensity for 0. Let exact steps show if the model is to blame."""
    if job.scheme and not all(map(dynamics.is_always_valid, range(len(dynamics.laws)))):
        with suppress(StepLimitError):
            run(replace(job.with_settings(scheme=None), max_steps=_REHEARSED_STEPS))
