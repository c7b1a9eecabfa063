"""How one more molecule of each species moves each output, in the network linearised by a pilot.

These are the weights of the pairs' control variate. Any weights leave the expectation as it is, but
one that is far too large, on a jump too rare to be seen, moves the mean of every run that misses
the jump. So they are `capped` before use.
"""

from dataclasses import replace
from threading import Event

import numpy as np
from numpy.random import SeedSequence

from sensdask.model.dynamics import Dynamics
from sensdask.simulation.job import Job
from sensdask.simulation.lowering import lower
from sensdask.simulation.runs import PathRun
from sensdask.stats.moments import Floats
from sensdask.symbolic.algebra import evaluate
from sensdask.symbolic.expr import Expr, symbol

_MOST_WEIGHTS = 512  # per period; a pair pays for each of them in every period
_SUBSTEPS = 8
_MOST_OVER_WIDEST = 2.0


def control_rows(job: Job) -> int:
    """The rows that a control needs, or 0 for none. Events would move counts unforetold."""
    species, cells = len(job.network.species), len(job.outputs) * len(job.times)
    return species + cells if 0 < species * cells <= _MOST_WEIGHTS and not job.network.events else 0


def control_weights(
    job: Job, dynamics: Dynamics, goals: Floats, seed: SeedSequence, stop: Event
) -> Floats:
    """By (period, output, time, species): the mean over the period of the adjoint."""
    from scipy.linalg import expm

    names = list(job.network.species)
    begins = np.r_[0.0, goals[:-1]]
    looks = np.union1d((begins + goals) / 2, job.times)
    lowered = lower(replace(job, times=tuple(looks)), dynamics, [symbol(name) for name in names])
    counts = dict(
        zip(
            names,
            PathRun(lowered, job.settings["pilot_paths"], seed).finish(stop).outputs,
            strict=True,
        )
    )

    def gradient(expr: Expr) -> Floats:
        """By (look, species): the change from one more molecule.

        It is the median, since a mean would follow the rare paths that are far from linear.
        """
        slopes = np.zeros((len(looks), len(names)))
        base = evaluate(expr, counts, looks[:, None])
        for n, name in enumerate(names):
            if name in expr.symbols:
                change = evaluate(expr, counts | {name: counts[name] + 1}, looks[:, None]) - base
                slopes[:, n] = np.median(np.where(np.isfinite(change), change, 0.0), axis=-1)
        return slopes

    with np.errstate(all="ignore"):
        rates = np.array(
            [gradient(dynamics.rate(k, exact=False)) for k in range(len(dynamics.laws))]
        )
        changes = np.array(
            [[c.change.get(name, 0) for name in names] for c in job.network.channels]
        )
        outputs = np.array([gradient(dynamics.with_numbers(f)) for f in job.outputs.values()])
        adjoint = np.zeros((len(job.outputs), len(job.times), len(names)))
        weights = np.zeros((len(goals), *adjoint.shape))
        for period in reversed(range(len(goals))):
            begin, end = begins[period], goals[period]
            if end in job.times:
                adjoint[:, job.times.index(end)] = outputs[:, np.searchsorted(looks, end)]
            jacobian = changes.T @ rates[:, np.searchsorted(looks, (begin + end) / 2)]
            half_step = expm(jacobian * (end - begin) / _SUBSTEPS / 2)
            for _ in range(_SUBSTEPS):
                adjoint = adjoint @ half_step
                weights[period] += adjoint / _SUBSTEPS
                adjoint = adjoint @ half_step
    return np.where(np.abs(weights) < 1e50, weights, 0.0)


def capped(weights: Floats, widest: Floats, job: Job) -> Floats:
    """A table per theta, in which no jump foretells far more than the pilot's pairs ever saw.

    A linearised network knows no saturation: it lets one rare mutant grow without bound. Sound
    periods are left whole, since the weights of a reaction's species often nearly cancel.
    """
    species = job.network.species
    # A channel whose rate is the same in every state fires in both paths, and foretells nothing.
    parting = [c for c in job.network.channels if c.propensity.symbols & species.keys()]
    changes = np.reshape(
        [[c.change.get(name, 0) for name in species] for c in parting], (-1, len(species))
    )
    foretold = np.abs(weights @ changes.T).max(axis=-1, initial=0)
    sound = foretold <= _MOST_OVER_WIDEST * widest.max(axis=0)
    limit = widest[:, None, :, :, None] / np.abs(changes).max(axis=0, initial=1)
    return np.where(sound[..., None], weights, np.clip(weights, -limit, limit))
