"""How many steps an exact path will take, found without taking them."""

import math
from contextlib import suppress
from threading import Event
from time import thread_time

import numpy as np

from sensdask.errors import SimulationError
from sensdask.kernels import lanes
from sensdask.kernels.numba_support.simd import GROUP
from sensdask.model.dynamics import Dynamics
from sensdask.model.structure import initial_state
from sensdask.simulation.job import Job
from sensdask.simulation.lane_engine import LaneEngine
from sensdask.simulation.runs import PathRun
from sensdask.stats.moments import Floats
from sensdask.symbolic.expr import TIME
from sensdask.symbolic.timing import read_at
from sensdask.symbolic.vectorized import Formulas

_MOST_SECONDS = 1.0  # of CPU for the rate equations, while the driver waits
_TRIAL_CALLS = 10  # of the kernel, which take about 10 ms each


def projected_steps(job: Job) -> float:
    """Roughly; NaN where there is no telling, as in runaway growth."""
    if not job.network.events:
        with suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
            return _by_rate_equations(Dynamics(job.network), job.times[-1])
    with suppress(SimulationError):
        return _at_early_pace(job)
    return math.nan


def _by_rate_equations(dynamics: Dynamics, final_time: float) -> float:
    from scipy.integrate import solve_ivp  # slow to import, and few runs need it

    network, deadline = dynamics.network, thread_time() + _MOST_SECONDS
    initial = initial_state(network)
    laws = Formulas([read_at(law, TIME) for law in dynamics.laws], list(initial))
    changes = [[channel.change.get(name, 0) for channel in network.channels] for name in initial]
    with_total = np.array([*changes, [1] * len(network.channels)], float)

    def drift(time: float, state: Floats) -> Floats:
        if thread_time() > deadline:
            raise ArithmeticError
        return with_total @ np.fmax(laws(np.maximum(state, 0.0), time), 0.0)

    start, span = [*initial.values(), 0.0], (0.0, final_time)
    found = solve_ivp(drift, span, start, "BDF", vectorized=True, rtol=1e-4, atol=1e-3)
    if not found.success:
        raise ArithmeticError
    return float(found.y[-1, -1])


def _at_early_pace(job: Job) -> float:
    run = PathRun(LaneEngine(job, {}).side(), GROUP, np.random.SeedSequence(0))
    if any(run.advance(Event()) for _ in range(_TRIAL_CALLS)):
        return run.result().steps
    reached = run.path.rows[lanes.TIME].mean()
    return run.result().steps * job.times[-1] / reached if reached else math.nan
