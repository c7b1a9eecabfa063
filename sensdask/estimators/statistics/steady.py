"""The steady state, as the average over a window that each path reaches after a burn-in.

The burn-in grows from stage to stage, so that the bias stays a small share of the standard error.
"""

import math
from dataclasses import dataclass, replace
from threading import Event

import numpy as np
from numpy.random import SeedSequence

from sensdask.errors import SettingsError
from sensdask.estimators.initial_count import with_one_more
from sensdask.estimators.statistics.relaxation import Relaxation, find_relaxation
from sensdask.model.dynamics import Dynamics
from sensdask.model.network import Network, started_species
from sensdask.simulation.job import Job
from sensdask.stats.moments import Floats
from sensdask.symbolic.algebra import apply, mul, select
from sensdask.symbolic.expr import COMPARISONS, TIME, ZERO, Expr, const, walk
from sensdask.symbolic.statistics import rewritten

BIAS_SHARE = 0.15  # of the standard error, at the end of a stage
_WINDOW = 16.0  # in relaxation times
_BURN_INS = np.arange(3.0, 36.0, 0.5)  # the choices, in relaxation times after settling


def last_timed_event(network: Network) -> float:
    """Raises unless the network stops depending on time."""
    refusal = 'times = "steady" needs a model that stops depending on time, but'
    for channel in network.channels:
        if channel.propensity.uses_time:
            raise SettingsError(
                f"{refusal} the rate of reaction {channel.name} is time-dependent. Ask for fixed "
                "times, or make the rate constant."
            )
    instants, dynamics = [0.0], Dynamics(network)
    for event in network.events:
        formulas = map(dynamics.with_numbers, (event.trigger, *event.assignments.values()))
        for node in walk(*formulas):
            others = [arg for arg in node.args if arg != TIME]
            if (
                node.op in COMPARISONS
                and TIME in node.args
                and all(a.op == "const" for a in others)
            ):
                instants += [arg.value for arg in others if math.isfinite(arg.value)]
            elif TIME in node.args or TIME in event.assignments.values():
                raise SettingsError(
                    f"{refusal} event {event.name} is timed and may recur without end. Ask for "
                    "fixed times, or for a time_average over several of its periods."
                )
    return max(instants)


def at_an_instant(formula: Expr) -> Expr:
    """Over a long time, a time average is the mean."""
    return rewritten(formula, lambda node: node.args[0] if node.op == "time_average" else node)


def relaxation_of(job: Job, seed: SeedSequence, stop: Event) -> Relaxation:
    found = find_relaxation(job, last_timed_event(job.network), seed, stop)
    if not (job.thetas and started_species(job.thetas[0])):
        return found
    job = replace(job, network=with_one_more(job))
    other = find_relaxation(job, last_timed_event(job.network), seed, stop)
    return Relaxation(*map(max, vars(found).values(), vars(other).values()))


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
