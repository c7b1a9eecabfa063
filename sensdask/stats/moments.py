"""Sample moments that merge, so that tasks never return samples."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Moments:
    """Of `count` samples of an array: the mean, and sums of powers of deviations from it."""

    count: int
    mean: Floats
    m2: Floats
    m3: Floats
    m4: Floats
    nonzero: Floats  # the samples that hold evidence, which an estimator may count more strictly

    @classmethod
    def of(cls, samples: Floats) -> Moments:
        """The moments along the last axis."""
        # Shifting by the first sample makes the spread of equal samples exactly zero.
        deviation = samples - samples[..., :1]
        shift = deviation.mean(axis=-1)
        deviation -= shift[..., None]
        square = deviation * deviation
        return cls(
            count=samples.shape[-1],
            mean=samples[..., 0] + shift,
            m2=square.sum(axis=-1),
            m3=np.einsum("...i,...i->...", square, deviation),
            m4=np.einsum("...i,...i->...", square, square),
            nonzero=np.count_nonzero(samples, axis=-1).astype(float),
        )

    @classmethod
    def stack(cls, parts: Sequence[Moments]) -> Moments:
        """Moments of the same samples, along a new first axis."""
        return cls(parts[0].count, *np.stack([part.fields for part in parts], axis=1))

    @property
    def fields(self) -> Floats:
        """All but the count, along a new first axis."""
        return np.array([self.mean, self.m2, self.m3, self.m4, self.nonzero])

    def resting_on(self, samples: Floats) -> Moments:
        """The same, with at most this many samples counted as evidence."""
        return replace(self, nonzero=np.minimum(self.nonzero, samples))

    @property
    def variance(self) -> Floats:
        return self.m2 / (self.count - 1) if self.count > 1 else np.full_like(self.m2, np.nan)

    @property
    def stderr(self) -> Floats:
        return np.sqrt(self.variance / self.count)


def running_moments(fields: Floats, counts: Floats) -> Floats:
    """By (field, block, cell): each block merged with all before it, as in Pébay (2008)."""
    mean, m2, m3, _, nonzero = fields
    count = counts.cumsum()[:, None]
    n, p, q = count[1:], count[:-1] / count[1:], counts[1:, None] / count[1:]
    totals = fields.copy()
    total_mean, total_m2, total_m3, total_m4, total_nonzero = totals
    for row, share in enumerate(q.ravel().tolist()):
        before = total_mean[row]
        total_mean[row + 1] = before + share * (mean[row + 1] - before)
    gap = mean[1:] - total_mean[:-1]
    between = gap * gap * n * p * q

    terms = np.zeros((2 * len(m2), m2.shape[1]))  # within a block, then between it and the rest
    terms[::2], terms[3::2] = m2, between
    total_m2[:] = terms.cumsum(0)[1::2]
    new, old = p * m2[1:], q * total_m2[:-1]
    total_m3[1:] += gap * (between * (p - q) + 3 * (new - old))
    total_m3[:] = total_m3.cumsum(0)
    total_m4[1:] += gap * gap * (between * (1 - 3 * p * q) + 6 * (p * new + q * old))
    total_m4[1:] += 4 * gap * (p * m3[1:] - q * total_m3[:-1])
    total_m4[:] = total_m4.cumsum(0)
    total_nonzero[:] = nonzero.cumsum(0)
    return totals
