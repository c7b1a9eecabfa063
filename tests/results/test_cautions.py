import numpy as np
import pytest

from sensdask.checks.unseen import Diagnostics
from sensdask.estimators.pilot import Pilot, Schedule
from sensdask.results.cautions import out_of_reach
from sensdask.results.grid import Grid
from sensdask.results.record import Record, Target
from sensdask.stats.moments import Moments
from sensdask.stats.tally import Tally


@pytest.mark.parametrize(("cap", "advised"), [(900_000, True), (1_100_000, False)])
def test_an_estimate_that_will_miss_its_tolerance_is_named(cap, advised):
    """With a spread of 1, a mean of 0.1 needs a million samples to be known to 1%."""
    samples = np.array([5.0, 0.1]).reshape(2, 1, 1, 1) + np.tile([-1.0, 1.0], 500)
    tally = Tally(1000, {"sensitivity": Moments.of(samples)})
    pilot = Pilot(Schedule(1000), Diagnostics(np.zeros((2, 1), bool)))
    record = Record("auto", ("k", "g"), {}, {}, Target(cap, rtol=0.01), 1, pilot, whole=tally)
    grid = Grid(axes={}, listed=frozenset(), outputs=("X",), times=(2.0,), parameters={})
    advice = out_of_reach(grid, record) or ""
    assert advice.startswith("d X / d g at time 2 by auto is 0.100 ± 0.032") == advised
