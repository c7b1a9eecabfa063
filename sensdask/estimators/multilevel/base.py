"""The coarsest level: the longest step at which Euler leaps follow every mode of the network."""

from threading import Event

import numpy as np
from numpy.random import Generator

from sensdask.errors import SimulationError
from sensdask.estimators.multilevel.coupling import leap_alone
from sensdask.simulation.lockstep.bundle import Bundle, Starts
from sensdask.simulation.lockstep.chain import Chain
from sensdask.simulation.lockstep.grid import TimeGrid
from sensdask.stats.moments import Floats

_FEWEST_STEPS, _MOST_STEPS = 8, 2**13
_MOST_CHANGE = 0.5  # a step times the largest eigenvalue of the Jacobian
_PATHS, _JUDGED_PATHS, _JUDGED_STEPS = 32, 4, 64


def coarsest_step(chain: Chain, rng: Generator, stop: Event) -> tuple[float, Floats]:
    """The step, and the firings that a path expects by (channel, step)."""
    times, steps = chain.job.times, _FEWEST_STEPS
    while True:
        grid = TimeGrid.of(chain.stops, times[-1] / steps, times)
        paths = Bundle(chain, grid, Starts.none(_PATHS))
        for step in range(grid.steps):
            if step % -(-grid.steps // _JUDGED_STEPS) == 0:
                time = grid.begins[step]
                jacobians = chain.jacobians(paths.state[:, :_JUDGED_PATHS], time)
                fastest = np.abs(np.linalg.eigvals(jacobians)).max()
                if (excess := fastest * grid.spans[step] / _MOST_CHANGE) > 1:
                    break
            leap_alone(paths, step, rng, stop)
        else:
            return times[-1] / steps, paths.firings
        if steps == _MOST_STEPS:
            raise SimulationError(
                f"The levels of multilevel cannot converge: at time {time:.6g} the network has a "
                f"time scale of {1 / fastest:.2g}, too short for {_MOST_STEPS:,} leaps on the "
                "coarsest level. If the model does not grow without bound, it is stiff: use "
                'tauipa with scheme = "implicit", or auto if counts are small.'
            )
        # Leaps that are far too long reach states that say little about the right step.
        steps = min(steps << int(min(np.ceil(np.log2(excess)), 3)), _MOST_STEPS)
