"""What a job's pilot finds."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from sensdask.stats.moments import Floats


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
