"""A clock that stays right when waiting times fall below its rounding.

The true time is TIME + LAG. TIME is rounded down, so a path never reaches a stop too soon. LAG is
kept only through tiny steps: beside any other it is negligible.
"""

from sensdask.kernels.lanes import LAG, SPAN, TIME, UNTIL
from sensdask.kernels.numba_support.compiling import inline, routine
from sensdask.kernels.numba_support.simd import (
    Mask,
    Vec,
    any_of,
    as_bits,
    as_floats,
    load,
    maximum,
    minimum,
    store,
    where,
)
from sensdask.symbolic.tape import FloatGrid

_TINY = 2.0**-30  # of the time so far


@inline
def plan_step(rows: FloatGrid, group: int, wait: Vec, stop: Vec) -> Mask:
    """Set UNTIL, SPAN and LAG for a step of `wait` or up to `stop`. True where the wait ends it."""
    now = load(rows, TIME, group)
    if any_of(wait < _TINY * now):
        _plan_tiny_step(rows, group, wait, stop)
        return load(rows, UNTIL, group) < stop
    store(rows, UNTIL, group, minimum(now + wait, stop))
    store(rows, SPAN, group, minimum(wait, stop - now))
    store(rows, LAG, group, 0.0)
    return now + wait < stop


@routine
def _plan_tiny_step(rows: FloatGrid, group: int, wait: Vec, stop: Vec) -> None:
    now, lag = load(rows, TIME, group), load(rows, LAG, group)
    room = maximum(stop - now - lag, 0.0)
    until = minimum(sum_rounded_down(now, lag + wait), _just_before(stop))
    store(rows, UNTIL, group, where(wait < room, until, stop))
    store(rows, SPAN, group, minimum(wait, room))
    store(rows, LAG, group, where(wait < room, lag + wait - (until - now), 0.0))


@inline
def sum_rounded_down(time: Vec, more: Vec) -> Vec:
    total = time + more
    return where(total - time > more, _just_before(total), total)


@inline
def _just_before(time: Vec) -> Vec:
    return as_floats(as_bits(time) - 1)


@inline
def lag_before_step(rows: FloatGrid, lane: int) -> float:
    """What LAG was before the step was planned."""
    return max(rows[UNTIL, lane] - rows[TIME, lane] + rows[LAG, lane] - rows[SPAN, lane], 0.0)
