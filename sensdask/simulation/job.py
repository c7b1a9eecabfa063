"""One method's problem: all that a worker needs to sample it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from sensdask.model.network import Network
from sensdask.symbolic.expr import Expr

# Raised whenever the random streams change, so that a store can tell whether it is repeatable.
SAMPLER_VERSION = 3

STEADY = (math.inf,)  # the times of the steady state
DEFAULT_MAX_STEPS = 10_000_000
JOBS_CACHED = 16  # a worker keeps this many jobs lowered, for their next blocks


class Stopped(Exception):
    """The `stop` event was set while a pilot or a block was running."""


@dataclass(frozen=True, eq=False)
class Job:
    method: str
    network: Network
    outputs: Mapping[str, Expr]
    times: tuple[float, ...]  # ascending; only plain paths see a time of 0, the methods never
    thetas: tuple[str, ...]
    settings: Mapping[str, Any] = field(default_factory=dict)  # those that the method uses
    max_steps: int = DEFAULT_MAX_STEPS
    has_rtol: bool = False  # what a pilot should aim at; it is no part of the job's identity
    # For a method that is tuned again as it goes: which pilot this is, and the samples before it.
    stage: int = 0
    drawn: int = 0
    kept: Mapping[str, Any] = field(default_factory=dict)  # of the earlier pilots' tuning
    linked: tuple[tuple[int, int], ...] = ()  # the outputs whose covariances are needed

    @property
    def scheme(self) -> str | None:
        """None steps exactly."""
        return self.settings.get("scheme")

    def with_settings(self, **settings: Any) -> Self:
        return replace(self, settings={**self.settings, **settings})
