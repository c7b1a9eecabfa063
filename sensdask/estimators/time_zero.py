"""Time 0 in a sweep. Nothing is random yet, so a method sees only the later times."""

from dataclasses import replace
from functools import lru_cache, partial
from threading import Event

import numpy as np
from numpy.random import SeedSequence
from numpy.typing import ArrayLike

from sensdask.estimators.estimator import Estimator
from sensdask.estimators.initial_count import with_one_more
from sensdask.estimators.outputs import Outputs
from sensdask.model.dynamics import Dynamics
from sensdask.model.network import started_species
from sensdask.simulation.job import JOBS_CACHED, Job
from sensdask.simulation.lowering import lower
from sensdask.simulation.runs import PathRun, leap_counts
from sensdask.stats.comoments import Joint
from sensdask.stats.moments import Floats, Moments
from sensdask.stats.tally import Tally
from sensdask.stats.tuning import Tuning
from sensdask.stats.unseen import Unseen
from sensdask.symbolic.expr import Expr

_BLOCK_SIZE = 2**16  # where time 0 is the only time


def from_time_zero(estimator: Estimator) -> Estimator:
    """For jobs whose first time is 0. The last axis of a statistic that has any must be time."""
    return replace(
        estimator, prepare=partial(_prepare, estimator), sample=partial(_sample, estimator)
    )


@lru_cache(JOBS_CACHED)
def _later(job: Job) -> Job:
    return replace(job, times=job.times[1:])


def _start(job: Job, formulas: list[Expr]) -> PathRun:
    """A path that ends at once, after any events of time 0."""
    job = replace(job, times=(0.0,), settings={})
    return PathRun(lower(job, Dynamics(job.network), formulas), 1, SeedSequence(0)).finish(Event())


@lru_cache(JOBS_CACHED)
def _at_zero(job: Job) -> tuple[dict[str, Floats], dict[str, float]]:
    """The means of the statistics, and the sums of a run without leaps."""
    formulas = list(job.outputs.values())
    if started_species(job.thetas[0]):
        start, other = _start(job, formulas), replace(job, network=with_one_more(job))
        slopes = (_start(other, formulas).outputs - start.outputs)[None, :, 0, 0]
    else:
        outputs = Outputs.of(job)
        start, slopes = _start(job, outputs.recorded), np.zeros(outputs.certain.shape)
        for cell, slope in zip(outputs.direct_cells, start.outputs[outputs.count :], strict=True):
            slopes[cell] = slope.item()
    means = {"sensitivity": slopes, "expectation": start.outputs[: len(formulas), 0, 0]}
    return means, leap_counts(start)


def _preceded(later: ArrayLike, first: ArrayLike) -> Floats:
    return np.insert(later, 0, first, axis=-1)


def _prepare(estimator: Estimator, job: Job, seed: SeedSequence, stop: Event) -> Tuning:
    certain = np.ones((*_at_zero(job)[0]["sensitivity"].shape, len(job.times)), bool)
    if not job.times[1:]:
        return Tuning(_BLOCK_SIZE, certain)
    tuning = estimator.prepare(_later(job), seed, stop)
    certain[..., 1:] = tuning.certain[..., None]
    shown = {"C": _preceded(tuning.arrays["C"], np.nan)} if "C" in tuning.arrays else {}
    unseen = {name: Unseen(x.rates, _preceded(x.effects, 0.0)) for name, x in tuning.unseen.items()}
    return replace(tuning, certain=certain, arrays={**tuning.arrays, **shown}, unseen=unseen)


def _sample(
    estimator: Estimator, job: Job, tuning: Tuning, samples: int, seed: SeedSequence, stop: Event
) -> Tally:
    means, sums = _at_zero(job)
    if job.times[1:]:
        shown = {"C": tuning.arrays["C"][..., 1:]} if "C" in tuning.arrays else {}
        own = replace(tuning, certain=tuning.certain[..., 1], arrays={**tuning.arrays, **shown})
        later = estimator.sample(_later(job), own, samples, seed, stop)
    else:
        empty = {name: Moments(samples, *np.zeros((5, *x.shape, 0))) for name, x in means.items()}
        outputs = np.zeros((len(job.outputs), 0, 1))
        joint = Joint(job.linked, outputs)
        for _ in job.thetas if estimator.tallies_jointly else ():
            joint.add(outputs)
        later = Tally(samples, empty, sums, joint.comoments)
    moments = {}
    for name, found in later.moments.items():
        fields = _preceded(found.fields, 0.0)
        fields[0, ..., 0] = means.get(name, 0.0)
        moments[name] = Moments(samples, *fields)
    totals = {name: _preceded(x, 0.0) if np.ndim(x) else x for name, x in later.sums.items()}
    comoments = {name: _preceded(x, 0.0) for name, x in later.comoments.items()}
    return Tally(samples, moments, totals, comoments)
