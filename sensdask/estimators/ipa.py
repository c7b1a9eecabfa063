"""The integral path algorithms, τIPA and eIPA, of Gupta, Rathinam and Khammash.

The sensitivity is Σ_k E ∫ ∂λ_k/∂θ (X(t)) D_k(X(t), t) dt, where λ_k is the rate of channel k and
D_k is how much one more firing of it at t changes the expected output. A main path samples X(t).
At about M0 points on it, a coupled pair of auxiliary paths samples D_k. With exact steps the
estimate is unbiased. With leaps its bias has the order of the scheme, whatever M0 is.
"""

from dataclasses import dataclass
from functools import lru_cache
from threading import Event

import numpy as np
from numpy.random import SeedSequence

from sensdask.estimators.outputs import Outputs
from sensdask.estimators.rare import unseen_by
from sensdask.kernels.numba_support.simd import GROUP
from sensdask.kernels.starts import MEASURE, THINNED
from sensdask.model.dynamics import Dynamics
from sensdask.simulation.job import JOBS_CACHED, Job
from sensdask.simulation.lowering import Entry, Lowered, lower
from sensdask.simulation.runs import (
    LEAST_CONSTANT,
    PairRun,
    PathRun,
    leap_counts,
    run_with_pairs,
    substream,
)
from sensdask.simulation.survey import block_size, rehearse_exactly, work_per_path
from sensdask.stats.comoments import Joint
from sensdask.stats.moments import Floats, Moments
from sensdask.stats.tally import Tally
from sensdask.stats.tuning import Tuning


@dataclass(frozen=True)
class Setup:
    outputs: Outputs
    main: Lowered
    auxiliary: Lowered


def slope_entries(job: Job, dynamics: Dynamics, outputs: Outputs) -> list[Entry]:
    """The channels whose rates depend on a theta that can reach an output."""
    return [
        Entry(p, channel, slope)
        for p, theta in enumerate(job.thetas)
        if outputs.influenced[p].any()
        for channel, slope in dynamics.slopes(theta, exact=job.scheme is None).items()
    ]


@lru_cache(JOBS_CACHED)
def set_up(job: Job) -> Setup:
    dynamics, outputs = Dynamics(job.network), Outputs.of(job)
    main = lower(job, dynamics, outputs.recorded, entries=slope_entries(job, dynamics, outputs))
    pair_job = job.with_settings(
        tau_max=job.settings.get("aux_tau_max", job.settings.get("tau_max"))
    )
    return Setup(outputs, main, lower(pair_job, dynamics, list(job.outputs.values())))


def normalizing_constants(totals: Floats, times: Floats, pairs: float) -> Floats:
    """C for each interval, from its integral of Σ|∂λ/∂θ|, along the last axis.

    It is the constant that the interval's end would get if asked for alone. The intervals before
    have smaller ones, so each time is at least as precise as alone. Any positive C is unbiased:
    where the pilot found nothing, take the next, or else that of a slope of 1.
    """
    so_far = np.cumsum(totals, axis=-1)
    first_found = np.where(so_far > 0, so_far, np.inf).min(axis=-1, keepdims=True)
    fallback = np.where(np.isfinite(first_found), first_found, times)
    return np.maximum(np.where(so_far > 0, so_far, fallback) / pairs, LEAST_CONSTANT)


def prepare(job: Job, seed: SeedSequence, stop: Event) -> Tuning:
    """Select-Normalizing-Constant."""
    setup = set_up(job)
    path_work = work_per_path(setup.main, substream(seed, 0), stop)
    pilot = PathRun(setup.main, job.settings["pilot_paths"], substream(seed, 1), placement=MEASURE)
    totals = pilot.finish(stop).totals.sum(axis=0) / job.settings["pilot_paths"]
    constants = normalizing_constants(totals, pilot.goals, job.settings["M0"])
    rehearse_exactly(job, setup.main.dynamics, lambda j: _run(j, constants, GROUP, seed, stop))
    finer = job.settings["tau_max"] / job.settings["aux_tau_max"] if job.scheme else 1.0
    pairs = float(np.sum(totals / constants)) * (finer if np.isfinite(finer) else 1.0)
    work = path_work * (1.0 + pairs)
    size = block_size(job, work, copies=2)
    unseen = unseen_by(job, setup.main.entries, 1 / constants[-1], substream(seed, 3), stop)
    return Tuning(size, setup.outputs.certain, {"C": constants[None]}, unseen=unseen, work=work)


def _run(
    job: Job, constants: Floats, samples: int, seed: SeedSequence, stop: Event
) -> tuple[PathRun, PairRun]:
    setup = set_up(job)
    paths = PathRun(setup.main, samples, seed, placement=THINNED, constants=constants)
    return paths, run_with_pairs(paths, setup.auxiliary, substream(seed, 2), stop)


def sample(job: Job, tuning: Tuning, samples: int, seed: SeedSequence, stop: Event) -> Tally:
    """GenerateSample, with EvaluateCoupledDifference for every start that it queues."""
    outputs = set_up(job).outputs
    paths, pairs = _run(job, tuning.arrays["C"][0], samples, seed, stop)
    moments = {
        "sensitivity": Moments.stack([outputs.moments(0, pairs.sums[0], paths.outputs)]),
        "expectation": Moments.of(paths.outputs[: outputs.count]),
    }
    sums = {"pairs": paths.totals.sum(axis=0)[None]}
    joint = Joint(job.linked, paths.outputs[: outputs.count]).add(pairs.sums[0])
    return Tally(samples, moments, {**sums, **leap_counts(paths, pairs)}, joint.comoments)
