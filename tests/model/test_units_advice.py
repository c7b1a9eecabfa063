"""What a modeller is told about a system size."""

import pytest

import sensdask as sd

MICROMOLES = "unit substance = 1e-6 mole\n A => ; k*A\n A = 2e-16; k = 1"


def test_a_size_that_leaves_no_molecule_says_so_and_names_the_true_one():
    with pytest.warns(sd.SensdaskWarning, match=r"far too small.*6\.022e\+17"):
        sd.Model.from_antimony(MICROMOLES, system_size=602)
