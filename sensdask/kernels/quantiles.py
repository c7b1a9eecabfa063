"""Poisson counts for whole arrays, for the paths that NumPy moves on a fixed grid."""

import numpy as np

from sensdask.kernels.numba_support.compiling import Kernel
from sensdask.kernels.numba_support.simd import GROUP, load, maximum, store
from sensdask.kernels.poisson import poisson
from sensdask.symbolic.tape import FloatGrid


@Kernel
def _invert(rows: FloatGrid, width: int) -> None:
    for i in range(0, width, GROUP):
        store(rows, 0, i, poisson(load(rows, 0, i), maximum(load(rows, 1, i), 2.0**-53)))


def poisson_quantiles(means: FloatGrid, uniforms: FloatGrid) -> FloatGrid:
    """Of finite means and uniforms in [0, 1). The same uniforms couple two sets of counts."""
    rows = np.zeros((2, -(-means.size // GROUP) * GROUP))
    rows[0, : means.size], rows[1, : means.size] = means.ravel(), uniforms.ravel()
    _invert.bind()(rows, rows.shape[1])  # unchecked, since it is called for every leap
    return rows[0, : means.size].reshape(means.shape)
