"""Choosing the engine for a job."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

from sensdask.model.dynamics import Dynamics
from sensdask.simulation.engine import Engine
from sensdask.simulation.faults import StepLimitError
from sensdask.simulation.job import JOBS_CACHED, Job
from sensdask.simulation.lane_engine import LaneEngine

_REHEARSED_STEPS = 50_000


@lru_cache(2 * JOBS_CACHED)
def engine_of(job: Job, *values: tuple[str, float]) -> Engine:
    """`values` override parameters."""
    return LaneEngine(job, dict(values))


def rehearse_exactly(job: Job, run: Callable[[Job], object], *values: tuple[str, float]) -> None:
    """Leaps take a negative propensity for 0. Let exact steps show if the model is to blame."""
    if job.scheme:
        dynamics = Dynamics(job.network, dict(values))
        if not all(map(dynamics.is_always_valid, range(len(dynamics.laws)))):
            with suppress(StepLimitError):
                run(replace(job.with_settings(scheme=None), max_steps=_REHEARSED_STEPS))
