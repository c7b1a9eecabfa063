"""What a run may have missed: routes to the output that few samples take, with their effects."""

from dataclasses import dataclass

import numpy as np

from sensdask.stats.moments import Floats, Moments

_NOTABLE = 0.3  # of a standard error: such a bias lowers the cover of a 95% interval to 94%
_RAREST = 1e-15


@dataclass(frozen=True)
class Unseen:
    """Routes of about the same rate are added up."""

    rates: Floats  # how often one sample takes the route
    effects: Floats  # (route, ...): the size of its part in the estimate

    @classmethod
    def of(cls, rates: Floats, effects: Floats) -> "Unseen":
        levels = np.floor(2 * np.log10(np.maximum(rates, _RAREST)))
        distinct = np.unique(levels)
        summed = np.tensordot(levels == distinct[:, None], effects, 1)
        return cls(10 ** (distinct / 2), np.abs(summed))

    def __add__(self, other: "Unseen") -> "Unseen":
        return Unseen(np.r_[self.rates, other.rates], np.concatenate([self.effects, other.effects]))

    def missed(self, moments: Moments) -> Floats:
        """The root-mean-square error of a run of that length, where it is notable."""
        error = np.tensordot(np.exp(-moments.count * self.rates / 2), self.effects, 1)
        is_notable = error > _NOTABLE * moments.stderr + 1e-12 * np.abs(moments.mean)
        return np.where(is_notable, error, 0.0)
