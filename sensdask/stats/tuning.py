"""What a job's pilot finds."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from sensdask.stats.moments import Floats, Moments
from sensdask.stats.statistics import Statistics
from sensdask.stats.unseen import Unseen

BLOCK_WORK = 1e8  # about a tenth of a second


@dataclass(frozen=True)
class Tuning:
    """Fixed before sampling starts, from counted work and never from a clock."""

    block_size: int
    # (theta, output): the samples cannot vary, as the network's structure shows. Where the first
    # time is 0, it is (theta, output, time).
    certain: NDArray[np.bool_]
    # The estimator's own constants. IPA's "C" is (theta, time).
    arrays: Mapping[str, Floats] = field(default_factory=dict)
    # Per theta, what `auto` chose.
    choices: tuple[str, ...] = ()
    # By statistic, the routes to the output that a run may miss.
    unseen: Mapping[str, Unseen] = field(default_factory=dict)
    # With `until` samples in whole blocks, the job needs the pilot of `next_stage`.
    until: int | None = None
    next_stage: int = 0
    drawn: int = 0  # the samples before the block at hand, which its task fills in
    work: float = 0.0  # counted, of one sample, in about ns; 0 if it was not recorded
    # What the samples' meaning rests on, so that every later pilot of the job must keep it.
    kept: Mapping[str, Floats] = field(default_factory=dict)
    # If the outputs are functions of means. All the rest here is then about those means.
    statistics: Statistics | None = None

    @property
    def work_per_sample(self) -> float:
        return self.work or BLOCK_WORK / self.block_size

    def missed(self, statistic: str, moments: Moments) -> Floats:
        """The error from routes that no sample took, or 0 where it hardly matters."""
        unseen = self.unseen.get(statistic)
        return unseen.missed(moments) if unseen else np.zeros_like(moments.mean)
