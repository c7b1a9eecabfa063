"""Centred finite differences of two paths: (f(X at θ + h/2) - f(X at θ - h/2)) / h.

The bias is of order h², besides that of any leaps, and the variance of order 1/h. CFD (Anderson
2012) splits each channel into firings in common and a surplus. CRP (Rathinam, Sheppard and
Khammash 2010) gives both paths the same Poisson process per channel, or in leaps the same uniforms.
IFD does not couple them, and its variance is of order 1/h².
"""

from dataclasses import replace
from functools import lru_cache
from threading import Event

import numpy as np
from numpy.random import SeedSequence

from sensdask.errors import ThetaError
from sensdask.estimators import ipa
from sensdask.estimators.outputs import Outputs
from sensdask.estimators.rare import unseen_by
from sensdask.kernels import starts
from sensdask.model.dynamics import Dynamics
from sensdask.simulation.job import JOBS_CACHED, Job
from sensdask.simulation.lowering import Lowered, lower
from sensdask.simulation.runs import PairRun, PathRun, leap_counts, substream
from sensdask.simulation.survey import block_size, rehearse_exactly, work_per_path
from sensdask.stats.moments import Floats, Moments
from sensdask.stats.tally import Tally
from sensdask.stats.tuning import Tuning
from sensdask.symbolic.derivative import has_kink

_PATHS_THAT_SEEK_KINKS = 2048


@lru_cache(JOBS_CACHED)
def _sides(job: Job, keyed: bool) -> tuple[Lowered, Lowered]:
    """Outputs that contain θ are recorded again at the central θ, to show when the paths differ."""
    (theta,), central = job.thetas, Dynamics(job.network)
    again = {f"{name} at the central θ": central.with_numbers(f) for name, f in job.outputs.items()}
    if any(theta in output.symbols for output in job.outputs.values()):
        job = replace(job, outputs={**job.outputs, **again})
    outputs = list(job.outputs.values())
    low, high = (
        lower(job, Dynamics(job.network, {theta: value}), outputs, keyed=keyed)
        for value in job.network.parameters[theta] + np.array([-0.5, 0.5]) * job.settings["h"]
    )
    return low, high


@lru_cache(JOBS_CACHED)
def _outputs(job: Job) -> Outputs:
    return Outputs.of(job)


def _moments(job: Job, differences: Floats) -> dict[str, Moments]:
    count = len(job.outputs)
    evidence = _outputs(job).evidence(0, np.count_nonzero(differences[-count:], axis=-1))
    return {"sensitivity": Moments.of(differences[None, :count]).resting_on(evidence)}


def _refuse_kinks(job: Job, seed: SeedSequence, stop: Event) -> None:
    """A difference would pass off the mean of two one-sided derivatives as the derivative."""
    formulas = [*(channel.propensity for channel in job.network.channels), *job.outputs.values()]
    formulas += job.network.integrands.values()
    if any(has_kink(formula, job.thetas[0]) for formula in formulas):
        PathRun(
            ipa.set_up(job).main, _PATHS_THAT_SEEK_KINKS, seed, placement=starts.MEASURE
        ).finish(stop)


def prepare(job: Job, seed: SeedSequence, stop: Event, *, keyed: bool) -> Tuning:
    def work(job: Job) -> float:
        return sum(work_per_path(side, seed, stop) for side in _sides(job, keyed))

    for side in _sides(job, keyed):
        rehearse_exactly(job, side.dynamics, work)
    each = work(job)
    size = block_size(job, each, copies=4)
    _refuse_kinks(job, substream(seed, 2), stop)
    slopes = ipa.slope_entries(job, Dynamics(job.network), _outputs(job))
    try:
        unseen = unseen_by(job, slopes, job.settings["h"], substream(seed, 3), stop)
    except ThetaError:  # a difference needs no finite derivative
        unseen = unseen_by(job, [], None, substream(seed, 3), stop)
    return Tuning(size, _outputs(job).certain, unseen=unseen, work=each)


def sample_cfd(job: Job, tuning: Tuning, samples: int, seed: SeedSequence, stop: Event) -> Tally:
    sides = _sides(job, False)
    batches = np.zeros((samples, starts.BATCH_COLUMNS))
    batches[:, starts.FOR_SAMPLE] = np.arange(samples)
    batches[:, starts.COUNT], batches[:, starts.WEIGHT] = 1.0, 1.0 / job.settings["h"]
    used = np.zeros(3, np.int64)
    used[starts.BATCHES] = samples
    queue = starts.Queue(sides[0].path.initial[None], batches, used)
    pairs = PairRun(sides, samples, seed, queue, entries=[(0, -1)], goals=np.array(job.times))
    pairs.drain(stop, last_call=True)
    return Tally(samples, _moments(job, pairs.sums[0]), leap_counts(pairs))


def sample_crp(job: Job, tuning: Tuning, samples: int, seed: SeedSequence, stop: Event) -> Tally:
    """Keyed paths need not run side by side: the same seed is all that couples them."""
    sides = _sides(job, True)
    low, high = (PathRun(side, samples, seed).finish(stop) for side in sides)
    moments = _moments(job, (high.outputs - low.outputs) / job.settings["h"])
    return Tally(samples, moments, leap_counts(low, high))


def sample_ifd(job: Job, tuning: Tuning, samples: int, seed: SeedSequence, stop: Event) -> Tally:
    low, high = (
        PathRun(side, samples, substream(seed, number)).finish(stop)
        for number, side in enumerate(_sides(job, False))
    )
    differences = (high.outputs - low.outputs) / job.settings["h"]
    direct = [(0, n) in _outputs(job).direct_cells for n in range(len(job.outputs))]
    differences[np.flatnonzero(~(_outputs(job).influenced[0] | direct))] = 0.0  # noise alone
    return Tally(samples, _moments(job, differences))
