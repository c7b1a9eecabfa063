"""Girsanov scores: the derivative by θ of the log-likelihood of an exact path.

A score loses slope × dt all the time, and gains slope / rate whenever that channel fires. Gains
that are the same in every state are among the path's `changes`, and cost nothing here.
"""

from math import inf
from typing import NamedTuple

from sensdask.kernels.lanes import BAD_SLOPE, PICK, SPAN, fail
from sensdask.kernels.numba_support.compiling import routine
from sensdask.kernels.numba_support.simd import GROUP, any_of, fma, load, splat, store, where
from sensdask.kernels.programs import result, run
from sensdask.symbolic.tape import FloatGrid, FloatList, IntList, Program


class Scores(NamedTuple):
    terms: Program  # the results are the slopes, then the gains
    row: IntList  # per term: the score that it belongs to
    channel: FloatList  # per gain
    first_row: int
    number: int
    recorded: FloatGrid  # (score and goal, sample)


@routine
def add_to_scores(scores: Scores, rows: FloatGrid, width: int, status: IntList) -> None:
    """Account for the step from TIME to UNTIL that ends with PICK."""
    run(scores.terms, rows, 0, width)
    slopes = len(scores.row) - len(scores.channel)
    for i in range(0, width, GROUP):
        back, pick = -load(rows, SPAN, i), load(rows, PICK, i)
        total = splat(0.0)
        for n in range(slopes):
            slope, row = result(scores.terms, n, rows, i), scores.row[n]
            total += slope
            store(rows, row, i, fma(slope, back, load(rows, row, i)))
        if any_of(~(abs(total) < inf)):
            fail(status, BAD_SLOPE, i, ~(abs(total) < inf))
        for n in range(slopes, len(scores.row)):
            gain = where(pick == scores.channel[n - slopes], result(scores.terms, n, rows, i), 0.0)
            store(rows, scores.row[n], i, load(rows, scores.row[n], i) + gain)
