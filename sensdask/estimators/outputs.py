"""The parts of a sensitivity that are the same for every estimator."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sensdask.model.structure import influence
from sensdask.simulation.job import Job
from sensdask.stats.moments import Floats, Moments
from sensdask.symbolic.expr import ZERO, Expr


@dataclass(frozen=True)
class Outputs:
    """A sensitivity is a term from the paths plus a direct one, ∂f/∂θ, if f contains θ."""

    recorded: list[Expr]  # the outputs, then the direct terms that are not 0
    count: int
    direct_cells: list[tuple[int, int]]  # (theta, output)
    influenced: NDArray[np.bool_]  # (theta, output): the term from the paths may be other than 0
    certain: NDArray[np.bool_]  # the same shape: neither term can vary

    @classmethod
    def of(cls, job: Job) -> "Outputs":
        outputs = list(job.outputs.values())
        direct = {
            (p, n): slope
            for p, theta in enumerate(job.thetas)
            for n, output in enumerate(outputs)
            if (slope := job.network.direct_slope(output, theta)) != ZERO
        }
        influenced = influence(job.network, outputs, job.thetas)
        certain = ~influenced
        for cell, slope in direct.items():
            certain[cell] &= slope.symbols <= job.network.parameters.keys()
        return cls([*outputs, *direct.values()], len(outputs), list(direct), influenced, certain)

    def moments(self, theta: int, from_paths: Floats, recorded: Floats) -> Moments:
        """Of one theta's samples, into which its (output, time, sample) terms are turned."""
        from_paths[~self.influenced[theta]] = 0.0
        evidence = self.evidence(theta, np.count_nonzero(from_paths, axis=-1))
        for row, (p, output) in enumerate(self.direct_cells, self.count):
            if p == theta:
                from_paths[output] += recorded[row]
        return Moments.of(from_paths).resting_on(evidence)

    def evidence(self, theta: int, from_paths: ArrayLike) -> Floats:
        """A direct term in every sample must not hide that few samples saw the other term."""
        return np.where(self.influenced[theta, :, None], from_paths, np.inf)
