"""The adjoint and its Hessian, against a linear network's in closed form."""

from threading import Event

import numpy as np
import pytest

from sensdask.estimators.guided.linearisation import Linearisation
from sensdask.simulation.engine import Recording
from sensdask.simulation.engines import engine_of
from tests.direct import job_for


def test_the_effect_of_a_molecule_on_a_protein_and_on_a_square():
    """A transcript lives for 1/2 and makes 4 proteins in unit time, each of which lives for 1."""
    model = "=> M; 30\n M => M + P; 4*M\n M => ; 2*M\n P => ; P\n M = 15; P = 60"
    job, ends = job_for(model, "guided", ["P", "P^2"], 2), np.linspace(0, 2, 101)[1:]
    run = 64, np.random.SeedSequence(0), Event(), Recording((), counted=True)
    network = Linearisation(job, engine_of(job).paths(*run, goals=ends), np.zeros(4, bool))
    adjoint, weights, hessian = network.solve(True, Event())

    left = 2 - (ends - 0.01)
    exact = np.c_[4 * (np.exp(-left) - np.exp(-2 * left)), np.exp(-left)]
    assert adjoint[:, 0] == pytest.approx(exact, abs=1e-3)
    assert weights[:, 0] == pytest.approx(exact @ [[1, 0, -1, 0], [0, 1, 0, -1]], abs=1e-3)
    assert hessian[:, 1] == pytest.approx(2 * exact[:, :, None] * exact[:, None], abs=0.03)
