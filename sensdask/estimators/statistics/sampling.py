"""Any estimator, for outputs that are statistics or are asked at the steady state."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache, partial
from threading import Event

import numpy as np
from numpy.random import SeedSequence

from sensdask.estimators.estimator import Estimator
from sensdask.estimators.statistics.accumulators import with_accumulators
from sensdask.estimators.statistics.means import centred, in_means
from sensdask.estimators.steady.limit import late_output
from sensdask.estimators.steady.relaxation import Relaxation, find_relaxation
from sensdask.estimators.steady.window import Window, scales
from sensdask.model.dynamics import Dynamics
from sensdask.simulation.job import JOBS_CACHED, STEADY, Job
from sensdask.simulation.lowering import lower
from sensdask.simulation.runs import PathRun, substream
from sensdask.stats.moments import Floats, Moments
from sensdask.stats.statistics import Statistics
from sensdask.stats.tally import Tally
from sensdask.stats.tuning import Tuning
from sensdask.symbolic.expr import Expr
from sensdask.symbolic.printing import to_text
from sensdask.symbolic.statistics import STATISTICS, averaged, has, has_firings

_PILOT_PATHS = 256
_FIRST_STAGE, _GROWTH = 16_384, 16  # in samples
_OWN_STREAMS = 100  # beyond those of the estimators' pilots


def has_statistics(job: Job) -> bool:
    outputs = job.outputs.values()
    return job.times == STEADY or has(STATISTICS, *outputs) or has_firings(*outputs)


def for_statistics(estimator: Estimator) -> Estimator:
    return replace(
        estimator, prepare=partial(_prepare, estimator), sample=partial(_sample, estimator)
    )


def _plain_paths(job: Job, formulas: list[Expr], seed: SeedSequence, stop: Event) -> Floats:
    job = with_accumulators(
        replace(job, outputs={f"{to_text(f)} #{n}": f for n, f in enumerate(formulas)})
    )
    lowered = lower(job, Dynamics(job.network), list(job.outputs.values()))
    return PathRun(lowered, _PILOT_PATHS, seed).finish(stop).outputs


@lru_cache(JOBS_CACHED)
def _at_an_instant(job: Job) -> Job:
    if job.times != STEADY:
        return job
    return replace(job, outputs={n: late_output(f, job.network) for n, f in job.outputs.items()})


def _first_pilot(job: Job, seed: SeedSequence, stop: Event) -> dict[str, Floats]:
    """The centres; and at the steady state the relaxation, with the spread of what is sampled."""
    kept, timed = {"centres": np.zeros((0, len(job.times)))}, job
    if job.times == STEADY:
        parts = {
            to_text(f)[:200] + f" #{n}": f for n, f in enumerate(averaged(job.outputs.values()))
        }
        found = find_relaxation(replace(job, outputs=parts), substream(seed, 0), stop)
        timed = replace(job, times=(Window(found, 4.0).start,))
    if formulas := centred(job):
        values = _plain_paths(timed, formulas, substream(seed, 1), stop)
        kept["centres"] = Moments.of(values).mean
    if job.times == STEADY:
        sampled = list(in_means(job, kept["centres"])[0].outputs.values())
        kept["spread"] = _plain_paths(timed, sampled, substream(seed, 2), stop)[:, 0].std(axis=-1)
        kept["relaxation"] = np.array([found.settled, found.time, found.sharpness])
    return kept


def _window(kept: Mapping[str, Floats]) -> Window:
    return Window(Relaxation(*kept["relaxation"].tolist()), float(kept["burn_in"]))


@lru_cache(JOBS_CACHED)
def _reduced(job: Job, centres: bytes, window: Window | None) -> tuple[Job, Statistics | None]:
    means, statistics = in_means(job, np.frombuffer(centres).reshape(-1, len(job.times)))
    return with_accumulators(window.averaging(means) if window else means), statistics


def _reduced_by(job: Job, kept: Mapping[str, Floats]) -> tuple[Job, Statistics | None]:
    window = _window(kept) if job.times == STEADY else None
    return _reduced(_at_an_instant(job), kept["centres"].tobytes(), window)


def _prepare(estimator: Estimator, job: Job, seed: SeedSequence, stop: Event) -> Tuning:
    own = substream(seed, _OWN_STREAMS)
    kept = dict(job.kept) or _first_pilot(_at_an_instant(job), own, stop)

    def tuned() -> Tuning:
        reduced, statistics = _reduced_by(job, kept)
        tuning = estimator.prepare(reduced, seed, stop)
        return replace(tuning, kept=dict(kept), statistics=statistics)

    if job.times != STEADY:
        return tuned()
    relaxation, end = (
        Relaxation(*kept["relaxation"].tolist()),
        max(_FIRST_STAGE, _GROWTH * job.drawn),
    )

    def burn_in() -> Floats:
        error = float(kept.get("noise", 1.0)) / math.sqrt(end)
        return np.array(Window.for_precision(relaxation, error).burn_in)

    kept["burn_in"] = burn_in()
    tuning = tuned()
    # A trial shows how precise the stage will be. If more so than was thought, burn in for longer.
    late, count = replace(tuning, drawn=end), min(_PILOT_PATHS, tuning.block_size)
    trial = estimator.sample(_reduced_by(job, kept)[0], late, count, substream(own, 3), stop)
    if trial.sensitivity:
        spread, scale = (
            np.sqrt(trial.sensitivity.variance[..., 0]),
            scales(job, kept["spread"]),
        )
        varies = (spread > 0) & (scale > 0)
        kept["noise"] = np.array(np.min(spread[varies] / scale[varies], initial=1.0))
    if burn_in() > kept["burn_in"] + 0.5:
        kept["burn_in"] = burn_in()
        tuning = tuned()
    until = job.drawn + math.ceil((end - job.drawn) / tuning.block_size) * tuning.block_size
    if tuning.until is None or tuning.until > until:
        tuning = replace(tuning, until=until, next_stage=job.stage)
    return replace(tuning, kept=kept)


def _sample(
    estimator: Estimator, job: Job, tuning: Tuning, samples: int, seed: SeedSequence, stop: Event
) -> Tally:
    tally = estimator.sample(_reduced_by(job, tuning.kept)[0], tuning, samples, seed, stop)
    if job.times != STEADY:
        return tally
    window, spread = _window(tuning.kept), tuning.kept["spread"]
    biases = {"expectation_bias": window.mean_bias * spread}
    if job.thetas:
        biases["bias"] = window.slope_bias * scales(job, spread) * ~tuning.certain
    moments = {
        name: Moments(samples, *np.multiply.outer([1.0, 0, 0, 0, 0], size[..., None]))
        for name, size in biases.items()
    }
    return replace(tally, moments={**tally.moments, **moments})
