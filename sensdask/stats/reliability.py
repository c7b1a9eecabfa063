"""Whether a standard error can be trusted."""

import numpy as np
from numpy.typing import NDArray

from sensdask.stats.moments import Moments
from sensdask.stats.tuning import Tuning

FEWEST_EFFECTIVE = 20
FEWEST_EFFECTIVE_TO_STOP = 100
# Where most samples are 0, the few others may all be small and the large ones still to come.
FEWEST_SPARSE_NONZERO = 300


def effective_samples(moments: Moments) -> NDArray[np.float64]:
    """How many samples carry the variance, in effect: n / kurtosis, and 0 without any spread."""
    with np.errstate(all="ignore"):
        effective = moments.m2 / moments.m4 * moments.m2
    return np.minimum(np.where(np.isfinite(effective), effective, 0.0), moments.nonzero)


def is_reliable(moments: Moments, tuning: Tuning) -> NDArray[np.bool_]:
    """Over (theta, output, time)."""
    return _passes(moments, tuning, FEWEST_EFFECTIVE)


def may_stop(moments: Moments, tuning: Tuning) -> NDArray[np.bool_]:
    """Stricter than `is_reliable`: a rule that looks again and again would find a lucky moment."""
    return _passes(moments, tuning, FEWEST_EFFECTIVE_TO_STOP)


def _passes(moments: Moments, tuning: Tuning, effective: int) -> NDArray[np.bool_]:
    enough_nonzero = moments.nonzero >= min(FEWEST_SPARSE_NONZERO, moments.count / 2)
    is_whole = tuning.missed("sensitivity", moments) == 0
    is_sound = enough_nonzero & is_whole & (effective_samples(moments) >= effective)
    return np.atleast_3d(tuning.certain) | is_sound
