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

from sensdask.checks import evidence
from sensdask.checks.rare import unseen_by
from sensdask.checks.unseen import Diagnostics
from sensdask.errors import ThetaError
from sensdask.estimators.pilot import Block, Pilot, Schedule, Stage, Tuning
from sensdask.estimators.samples import added, lacking
from sensdask.simulation.engine import Engine, Pairs, Paths, Recording
from sensdask.simulation.engines import engine_of, rehearse_exactly
from sensdask.simulation.job import JOBS_CACHED, Job, substream
from sensdask.simulation.outputs import outputs_of
from sensdask.simulation.template import dynamics_of
from sensdask.stats.moments import Floats, Moments
from sensdask.stats.tally import Tally
from sensdask.symbolic.derivative import has_kink

_PATHS_THAT_SEEK_KINKS = 2048


def _shifts(job: Job) -> list[tuple[str, float]]:
    (theta,), h = job.thetas, job.settings["h"]
    return [(theta, job.network.parameters[theta] + shift) for shift in (-0.5 * h, 0.5 * h)]


@lru_cache(JOBS_CACHED)
def _sides(job: Job, keyed: bool) -> tuple[list[Engine], Recording]:
    """Outputs that contain θ are recorded again at the central θ, to show when the paths differ."""
    central = dynamics_of(job)
    again = {f"{name} at the central θ": central.with_numbers(f) for name, f in job.outputs.items()}
    if any(job.thetas[0] in output.symbols for output in job.outputs.values()):
        job = replace(job, outputs={**job.outputs, **again})
    engines = [engine_of(job, shift) for shift in _shifts(job)]
    return engines, Recording(tuple(job.outputs.values()), keyed=keyed)


def _tally(job: Job, differences: Floats, *runs: Paths | Pairs) -> Tally:
    count, samples = len(job.outputs), differences.shape[-1]
    apart = {evidence.SPARSE: np.count_nonzero(differences[-count:], axis=-1)}
    moments = {"sensitivity": Moments.of(differences[None, :count] / job.settings["h"])}
    return Tally(samples, moments, added(lacking(job, samples, apart), *(x.leaps for x in runs)))


def _refuse_kinks(job: Job, seed: SeedSequence, stop: Event) -> None:
    """A difference would pass off the mean of two one-sided derivatives as the derivative."""
    formulas = [*(channel.propensity for channel in job.network.channels), *job.outputs.values()]
    formulas += job.network.integrands.values()
    if any(has_kink(formula, job.thetas[0]) for formula in formulas):
        recording = Recording(outputs_of(job).recorded, paired=outputs_of(job).entries)
        engine_of(job).paths(_PATHS_THAT_SEEK_KINKS, seed, stop, recording, measured=True)


def prepare(job: Job, stage: Stage, stop: Event, *, keyed: bool) -> Pilot:
    def work(job: Job) -> float:
        engines, recording = _sides(job, keyed)
        return sum(engine.work_per_path(stage.seed, stop, recording) for engine in engines)

    for shift in _shifts(job):
        rehearse_exactly(job, work, shift)
    schedule, outputs = Schedule.of(job, work(job), copies=4), outputs_of(job)
    _refuse_kinks(job, substream(stage.seed, 2), stop)
    try:
        unseen = unseen_by(job, outputs.entries, job.settings["h"], substream(stage.seed, 3), stop)
    except ThetaError:  # a difference needs no finite derivative
        unseen = unseen_by(job, [], None, substream(stage.seed, 3), stop)
    return Pilot(schedule, Diagnostics(outputs.certain, unseen))


def sample_cfd(job: Job, tuning: Tuning, block: Block, stop: Event) -> Tally:
    low, high = _sides(job, False)[0]
    pairs = low.pairs_from_start(block.samples, block.seed, stop, high)
    return _tally(job, pairs.sums[0], pairs)


def sample_crp(job: Job, tuning: Tuning, block: Block, stop: Event) -> Tally:
    """Keyed paths need not run side by side: the same seed is all that couples them."""
    engines, recording = _sides(job, True)
    low, high = (engine.paths(block.samples, block.seed, stop, recording) for engine in engines)
    return _tally(job, high.outputs - low.outputs, low, high)


def sample_ifd(job: Job, tuning: Tuning, block: Block, stop: Event) -> Tally:
    low, high = (
        engine.paths(block.samples, substream(block.seed, number), stop).outputs
        for number, engine in enumerate(_sides(job, False)[0])
    )
    differences, outputs = high - low, outputs_of(job)
    direct = [(0, n) in outputs.direct_cells for n in range(outputs.count)]
    differences[np.flatnonzero(~(outputs.influenced[0] | direct))] = 0.0  # noise alone
    return _tally(job, differences)
