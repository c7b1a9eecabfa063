"""A control variate for exact pairs: the part of y - x that their rates did not foretell.

That part is a martingale, so any weighted sum of its increments has mean 0. With weights that say
how each species moves the output, it cancels most of the noise in f(y) - f(x).
"""

from typing import NamedTuple

from sensdask.kernels.lanes import SPAN, STATE, Path
from sensdask.kernels.numba_support.compiling import inline
from sensdask.kernels.numba_support.simd import fma, load, store
from sensdask.symbolic.tape import FloatGrid, FloatList, IntList


class Control(NamedTuple):
    """Without weights there is no control. A cell is one output at one time."""

    weights: FloatGrid  # (table and goal and cell, species), for the period that ends at the goal
    first_period: IntList  # per entry: where its table begins, counted in periods
    foretold_row: int  # of x, per species: y - x as the rates foretell it
    total_row: int  # of x, per cell
    sums: FloatGrid  # (account and cell, sample), weighted like the differences
    spread: FloatGrid  # like the pairs' own, of the difference less the control
    widest: FloatList  # per account and cell: the largest |f(y) - f(x)|


@inline
def foretell(x: Path, y: Path, foretold_row: int, group: int) -> None:
    """Add the planned step's drift. The scratch rows of x and y must differ by their rates."""
    span = load(x.rows, SPAN, group)
    for n in range(len(x.changes.row)):
        channel, row = int(x.changes.channel[n]), foretold_row + x.changes.row[n] - STATE
        drift = x.changes.amount[n] * (load(y.scratch, channel, 0) - load(x.scratch, channel, 0))
        store(x.rows, row, group, fma(drift, span, load(x.rows, row, group)))


@inline
def begin_control(x: Path, y: Path, control: Control, cells: int, lane: int) -> None:
    for n in range(x.species):
        x.rows[control.foretold_row + n, lane] = y.rows[STATE + n, lane] - x.rows[STATE + n, lane]
    for cell in range(cells):
        x.rows[control.total_row + cell, lane] = 0.0


@inline
def end_period(x: Path, y: Path, control: Control, cells: int, period: int, lane: int) -> None:
    for n in range(x.species):
        gap = y.rows[STATE + n, lane] - x.rows[STATE + n, lane]
        surprise = gap - x.rows[control.foretold_row + n, lane]
        x.rows[control.foretold_row + n, lane] = gap
        for cell in range(cells):
            weight = control.weights[period * cells + cell, n]
            x.rows[control.total_row + cell, lane] += weight * surprise
