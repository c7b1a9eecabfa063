"""What only rare reactions and events change, and so may be far from settled unseen."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from sensdask.estimators.steady.track import Track
from sensdask.model.lattice import Lattice
from sensdask.model.network import Network
from sensdask.stats.moments import Floats
from sensdask.symbolic.tape import IntGrid


class Totals:
    """All that most of the `late` paths keep as it is, of the state rows with these `names`."""

    def __init__(self, network: Network, names: Sequence[str], late: Track) -> None:
        self._species = [name for name in names if name in network.species]
        variables = (name for name in names if name not in network.species)
        self._variables = [n for n in variables if not np.median(np.ptp(late.states[n], axis=0))]
        changes = np.array(
            [[c.change.get(name, 0) for name in self._species] for c in network.channels], np.int64
        )
        self.is_common: NDArray[np.bool_] = np.median(late.firings.sum(axis=1), axis=-1) >= 1
        common, moves = changes[self.is_common], np.diff(self._counts(late), axis=1)
        while True:  # what events commonly do shows only in the paths
            self._lattice = Lattice(common)
            moves = self._lattice.residues(moves)
            if moves.any(axis=(0, 1)).mean() < 0.5:
                break
            distinct, counts = np.unique(moves[:, moves.any(axis=0)], axis=1, return_counts=True)
            common = np.vstack([common, distinct[:, counts.argmax()]])
        self.changed_by = np.count_nonzero(self._lattice.residues(changes.T), axis=0) > 0

    def _counts(self, track: Track) -> IntGrid:
        return track.rows(self._species).astype(np.int64)

    def labels(self, track: Track) -> Floats:
        """By (instant, path): a number that is the same where the totals are."""
        parts = [*self._lattice.residues(self._counts(track)), *track.rows(self._variables)]
        weights = np.random.default_rng(0).random(len(parts))
        return sum(map(np.multiply, weights, parts), np.zeros(track.firings.shape[1:]))
