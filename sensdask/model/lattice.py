"""What a set of reactions cannot change: totals of counts, and remainders such as their parity."""

import numpy as np

from sensdask.symbolic.tape import IntGrid


class Lattice:
    """All sums of whole multiples of some changes, which are given by (change, species)."""

    def __init__(self, changes: IntGrid) -> None:
        rows, self._basis = np.array(changes, np.int64), []
        for column in range(rows.shape[1]):  # to echelon form, by Euclid's algorithm
            while len(used := np.flatnonzero(rows[:, column])) > 1:
                least = used[np.abs(rows[used, column]).argmin()]
                others = used[used != least]
                rows[others] -= np.outer(rows[others, column] // rows[least, column], rows[least])
            if len(used):
                self._basis.append((column, rows[used[0]].copy()))
                rows[used[0]] = 0

    def residues(self, counts: IntGrid) -> IntGrid:
        """By (species, ...). Two states have the same if the changes make up their difference."""
        left = np.array(counts, np.int64)
        for column, row in self._basis:
            used = np.flatnonzero(row)
            left[used] -= np.multiply.outer(row[used], left[column] // row[column])
        return left
