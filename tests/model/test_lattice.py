"""Residues, against sums of multiples that are made by hand."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from sensdask.model.lattice import Lattice

SMALL = st.integers(-4, 4)


@given(*(arrays(int, shape, elements=SMALL) for shape in [(3, 4), 3, 4]))
def test_firings_leave_a_residue_as_it_is(changes, firings, state):
    before, after = Lattice(changes).residues(np.c_[state, state + firings @ changes]).T
    assert before.tolist() == after.tolist()


def test_totals_and_remainders_are_told_apart():
    lattice = Lattice(np.array([[-1, 1, 0], [0, 0, 4], [0, 0, -6]]))
    states = np.array([[5, 0, 0], [2, 3, 2], [4, 0, 0], [5, 0, 1]])
    first, *others = lattice.residues(states.T).T.tolist()
    assert [other == first for other in others] == [True, False, False]
