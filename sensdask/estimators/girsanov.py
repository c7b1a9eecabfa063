"""The Girsanov estimator f(X) Z, and the centred one (f(X) - c) Z.

Z is the derivative by θ of the log-likelihood of the path, so one exact path serves every θ, output
and time. Both are unbiased, unless a rate is 0 where its derivative is not; that is refused. The
variance grows with the number of firings. The centre c is the mean of f in the pilot. E[Z] is 0 and
c is independent of the samples, so they stay independent and their plain standard error is right.
"""

import math
from collections.abc import Iterable
from functools import lru_cache
from threading import Event

import numpy as np
from numpy.random import SeedSequence
from numpy.typing import NDArray

from sensdask.errors import ThetaError
from sensdask.estimators.ipa import slope_entries
from sensdask.estimators.outputs import Outputs
from sensdask.estimators.rare import unseen_by
from sensdask.model.dynamics import Dynamics
from sensdask.model.likelihood import is_flat_where_zero, power_of
from sensdask.simulation.job import JOBS_CACHED, Job
from sensdask.simulation.lowering import Entry, Lowered, ScoreEntry, lower
from sensdask.simulation.runs import PathRun, substream
from sensdask.simulation.survey import block_size, work_per_path
from sensdask.stats.comoments import Joint
from sensdask.stats.moments import Floats, Moments
from sensdask.stats.tally import Tally
from sensdask.stats.tuning import Tuning
from sensdask.symbolic.algebra import all_of, apply, div, mul, select
from sensdask.symbolic.expr import ZERO, const

_LEAST_SHARE_OF_SPREAD = 0.2


def score_entries(job: Job, dynamics: Dynamics, entries: Iterable[Entry]) -> list[ScoreEntry]:
    """Where the score cannot be proved valid, a state that makes it invalid gives a NaN slope."""
    scored = []
    for entry in entries:
        theta, k, slope = job.thetas[entry.theta], entry.channel, entry.slope
        value, rate = dynamics.parameters[theta], dynamics.rate(k, exact=True)
        if dynamics.laws[k] == ZERO:
            raise ThetaError(
                f"Method {job.method} would be biased for {theta} = {value:g}: the propensity of "
                f"reaction {job.network.channels[k].name} is 0 while its derivative is not. "
                f"Use eipa or auto, or leave {theta} out of theta.",
                [theta],
            )
        power = power_of(theta, job.network.channels[k].propensity, dynamics.parameters)
        if value and math.isfinite(power):
            gain = const(power / value)
            slope = mul(gain, rate)
        else:
            gain = div(slope, rate)
            if not is_flat_where_zero(theta, k, dynamics):
                invalid = all_of(apply("eq", rate, ZERO), apply("ne", slope, ZERO))
                slope = select(invalid, const(math.nan), slope)
        scored.append(ScoreEntry(entry.theta, k, slope, gain))
    return scored


def unusual(values: Floats) -> NDArray[np.bool_]:
    """Where each output is not at its commonest value, along the last axis.

    Where f stays at one value, a centre beside it turns Z into noise that looks like an estimate.
    """
    # One of the first few has the commonest value, if nearly all do.
    differs = values != np.moveaxis(values[..., :4], -1, 0)[..., None]
    best = differs.sum(axis=-1, keepdims=True).argmin(axis=0, keepdims=True)
    return np.take_along_axis(differs, best, axis=0)[0]


def score_evidence(scores: Floats) -> Floats:
    """The samples, along the last axis, that bear out E[Z] = 0.

    Without the rare firings that balance its drift, Z looks well behaved and the estimate is wrong.
    """
    rarer_sign = np.minimum(np.sum(scores > 0, axis=-1), np.sum(scores < 0, axis=-1))
    balanced = scores.sum(axis=-1) ** 2 <= 4**2 * np.einsum("...i,...i->...", scores, scores)
    return 2.0 * rarer_sign * balanced


def _has_joint_tail(moments: Moments, spread: Floats, scores: Floats) -> NDArray[np.bool_]:
    """False where (f - c) Z varies far less than its factors suggest.

    Then both are seldom large, and the samples in which they are large together are still to come.
    """
    return moments.m2 >= _LEAST_SHARE_OF_SPREAD * spread * np.einsum("ti,ti->t", scores, scores)


@lru_cache(JOBS_CACHED)
def _set_up(job: Job) -> tuple[Outputs, Lowered]:
    dynamics, outputs = Dynamics(job.network), Outputs.of(job)
    entries = score_entries(job, dynamics, slope_entries(job, dynamics, outputs))
    return outputs, lower(job, dynamics, outputs.recorded, score_entries=entries)


def prepare(job: Job, seed: SeedSequence, stop: Event, *, centred: bool) -> Tuning:
    outputs, lowered = _set_up(job)
    work = work_per_path(lowered, substream(seed, 0), stop)
    centre = np.zeros((outputs.count, len(job.times)))
    if centred:
        pilot = PathRun(lowered, job.settings["pilot_paths"], substream(seed, 1)).finish(stop)
        centre = pilot.outputs[: outputs.count].mean(axis=-1)
    # Sized for all the parameters, so that one theta's samples do not depend on the others.
    size = block_size(job, work, copies=2 + len(job.network.parameters) // outputs.count)
    unseen = unseen_by(job, lowered.score_entries, None, substream(seed, 2), stop)
    return Tuning(size, outputs.certain, {"centre": centre}, unseen=unseen, work=work)


def sample(job: Job, tuning: Tuning, samples: int, seed: SeedSequence, stop: Event) -> Tally:
    outputs, lowered = _set_up(job)
    paths = PathRun(lowered, samples, seed).finish(stop)
    centre = tuning.arrays["centre"]
    values = paths.outputs[: outputs.count]
    varying = np.where(centre != 0, 2.0 * unusual(values).sum(axis=-1), np.inf)
    centred = values - centre[..., None]
    spread, by_theta = np.mean(centred**2, axis=-1) * (centre != 0), []
    joint = Joint(job.linked, values)
    for p in range(len(job.thetas)):
        scores = paths.scores[p] if len(paths.scores) else np.zeros(values.shape[1:])
        terms = centred * scores
        moments = outputs.moments(p, terms, paths.outputs)
        joint.add(terms)
        evidence = np.minimum(varying, score_evidence(scores))
        evidence *= _has_joint_tail(moments, spread, scores)
        by_theta.append(moments.resting_on(outputs.evidence(p, evidence)))
    found = {"sensitivity": Moments.stack(by_theta), "expectation": Moments.of(values)}
    return Tally(samples, found, {}, joint.comoments)
