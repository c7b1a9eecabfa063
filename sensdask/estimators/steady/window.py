"""The steady state, as the average over a window that each path reaches after a burn-in.

The burn-in grows from stage to stage, so that the bias stays a small share of the standard error.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from sensdask.estimators.steady.relaxation import Relaxation
from sensdask.simulation.job import Job
from sensdask.stats.moments import Floats
from sensdask.symbolic.algebra import apply, mul, select
from sensdask.symbolic.expr import TIME, ZERO, const

BIAS_SHARE = 0.15  # of the standard error, at the end of a stage
_WINDOW = 16.0  # in relaxation times
_BURN_INS = np.arange(3.0, 36.0, 0.5)  # the choices, in relaxation times after settling


@dataclass(frozen=True)
class Window:
    relaxation: Relaxation
    burn_in: float  # in relaxation times after settling

    @classmethod
    def for_precision(cls, relaxation: Relaxation, error: float) -> "Window":
        """`error` is the smallest standard error, in an output's spread per relative theta."""
        windows = [cls(relaxation, burn_in) for burn_in in _BURN_INS]
        return next((w for w in windows if w.slope_bias <= BIAS_SHARE * error), windows[-1])

    @property
    def start(self) -> float:
        return self.relaxation.settled + self.burn_in * self.relaxation.time

    @property
    def end(self) -> float:
        return self.start + _WINDOW * self.relaxation.time

    @property
    def mean_bias(self) -> float:
        """In an output's spread."""
        return 0.5 * math.exp(-self.burn_in) / _WINDOW

    @property
    def slope_bias(self) -> float:
        """Theta may change the pace of the approach, and move the state that is approached."""
        found = self.relaxation
        moved = 2 * found.sharpness * math.exp(-found.settled / found.time)
        return self.mean_bias * (1 + self.start / found.time) * (1 + moved)

    def averaging(self, job: Job) -> Job:
        scale, is_open = self.end / (self.end - self.start), apply("le", const(self.start), TIME)
        outputs = {
            name: mul(const(scale), apply("time_average", select(is_open, output, ZERO)))
            if output.symbols - job.network.parameters.keys()
            else output
            for name, output in job.outputs.items()
        }
        return replace(job, outputs=outputs, times=(self.end,))


def scales(job: Job, spread: Floats) -> Floats:
    """By (theta, output): the spread per relative change of theta. At 0, per unit."""
    sizes = [abs(job.network.parameters.get(theta, 1.0)) or 1.0 for theta in job.thetas]
    return spread / np.array(sizes)[:, None]
