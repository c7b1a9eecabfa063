"""How a job's outputs depend on its thetas, as far as the network's structure shows."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sensdask.model.dynamics import Dynamics
from sensdask.model.structure import influence
from sensdask.simulation.job import JOBS_CACHED, Job
from sensdask.simulation.template import TEMPLATES_CACHED, dynamics_of, template_of
from sensdask.symbolic.derivative import is_linear
from sensdask.symbolic.expr import ZERO, Expr


class Entry(NamedTuple):
    """The slope of one channel's rate by one of the job's thetas, or for a probe the rate."""

    theta: int
    channel: int
    is_rate: bool = False

    def slope(self, job: Job, dynamics: Dynamics) -> Expr:
        if self.is_rate:
            return dynamics.rate(self.channel, job.scheme is None)
        return dynamics.slopes(job.thetas[self.theta], job.scheme is None).get(self.channel, ZERO)


@dataclass(frozen=True)
class Outputs:
    """A sensitivity is a term from the paths plus a direct one, ∂f/∂θ, if f contains θ."""

    recorded: tuple[Expr, ...]  # the outputs, then the direct terms that are not 0
    count: int
    direct_cells: list[tuple[int, int]]  # (theta, output)
    influenced: NDArray[np.bool_]  # (theta, output): the term from the paths may be other than 0
    certain: NDArray[np.bool_]  # the same shape: neither term can vary
    entries: tuple[Entry, ...]  # of the thetas that can reach an output


@lru_cache(JOBS_CACHED)
def outputs_of(job: Job) -> Outputs:
    return _of_template(template_of(job))


@lru_cache(TEMPLATES_CACHED)
def _of_template(job: Job) -> Outputs:
    network = job.network
    outputs = tuple(job.outputs.values())
    fixed = job.network.parameters.keys()
    if added := job.added:  # certain where it changes no firing, and adds a fixed amount if any
        linear = [is_linear(output, added.species, fixed) for output in outputs]
        certain = ~influence(added.with_one_more(network), outputs, [added.species]) & linear
        return Outputs(outputs, len(outputs), [], np.ones_like(certain), certain, ())
    direct = {
        (p, n): slope
        for p, theta in enumerate(job.thetas)
        for n, output in enumerate(outputs)
        if (slope := network.direct_slope(output, theta)) != ZERO
    }
    influenced, dynamics = influence(network, outputs, job.thetas), dynamics_of(job)
    certain = ~influenced
    for cell, slope in direct.items():
        certain[cell] &= slope.symbols <= fixed
    entries = tuple(
        Entry(p, channel)
        for p, theta in enumerate(job.thetas)
        if influenced[p].any()
        for channel in dynamics.slopes(theta, exact=job.scheme is None)
    )
    recorded = (*outputs, *direct.values())
    return Outputs(recorded, len(outputs), list(direct), influenced, certain, entries)
