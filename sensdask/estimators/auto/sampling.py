"""`auto`: the whole gradient from one main path, by centred Girsanov at first and IPA after.

A sensitivity is an integral over the time at which θ acts, and either method is unbiased for any
part of it. Girsanov suits the start, where few firings add noise and a pair would run long and may
end far apart. IPA suits the rest. Its pairs are placed systematically along the integral of
|∂λ/∂θ|, more densely where they are noisy and cheap. The pilot fixes each θ's switch and densities,
and its samples are not used again, so the estimate is unbiased whatever it chose.
"""

from dataclasses import dataclass
from functools import lru_cache
from threading import Event

import numpy as np
from numpy.random import SeedSequence

from sensdask.estimators.auto.adjoint import capped, control_rows, control_weights
from sensdask.estimators.auto.allocation import allocate
from sensdask.estimators.auto.exploration import explore, period_ends
from sensdask.estimators.girsanov import (
    centred_spread,
    from_scores,
    has_joint_tail,
    output_evidence,
    score_entries,
    scores_until,
)
from sensdask.estimators.ipa import slope_entries
from sensdask.estimators.outputs import Outputs
from sensdask.kernels.starts import SYSTEMATIC
from sensdask.model.dynamics import Dynamics
from sensdask.model.likelihood import is_flat_where_zero
from sensdask.simulation.job import JOBS_CACHED, Job
from sensdask.simulation.lowering import Entry, Lowered, lower
from sensdask.simulation.runs import PathRun, run_with_pairs, substream
from sensdask.simulation.survey import block_size
from sensdask.stats.moments import Moments
from sensdask.stats.tally import Tally
from sensdask.stats.tuning import Tuning


@dataclass(frozen=True)
class _Setup:
    dynamics: Dynamics
    outputs: Outputs
    entries: list[Entry]
    auxiliary: Lowered


@lru_cache(JOBS_CACHED)
def _set_up(job: Job) -> _Setup:
    dynamics, outputs = Dynamics(job.network), Outputs.of(job)
    auxiliary = lower(job, dynamics, list(job.outputs.values()), control_rows=control_rows(job))
    return _Setup(dynamics, outputs, slope_entries(job, dynamics, outputs), auxiliary)


@lru_cache(JOBS_CACHED)
def _main(job: Job, by_pairs: tuple[bool, ...], by_scores: tuple[bool, ...]) -> Lowered:
    setup = _set_up(job)
    paired = [entry for entry in setup.entries if by_pairs[entry.theta]]
    scored = score_entries(job, setup.dynamics, (e for e in setup.entries if by_scores[e.theta]))
    return lower(job, setup.dynamics, setup.outputs.recorded, entries=paired, score_entries=scored)


def prepare(job: Job, seed: SeedSequence, stop: Event) -> Tuning:
    setup, goals = _set_up(job), period_ends(job)
    may_score = [True] * len(job.thetas)
    for e in setup.entries:
        may_score[e.theta] &= is_flat_where_zero(job.thetas[e.theta], e.channel, setup.dynamics)
    main = _main(job, (True,) * len(job.thetas), tuple(may_score))
    weights = None
    if control_rows(job) and setup.entries:
        weights = control_weights(job, setup.dynamics, goals, substream(seed, 4), stop)
    findings = explore(main, setup.auxiliary, setup.outputs, weights, seed, stop)
    plan = allocate(findings, for_each_theta=job.has_rtol)
    arrays = {"switch": plan.switch, "constants": plan.constants, "centre": findings.centre}
    if weights is not None and plan.damping.any():
        used = findings.switches[1:, None] > plan.switch  # by (stage, theta)
        widest = np.max(findings.widest * used[..., None, None], axis=0)
        arrays |= {"control_weights": weights, "widest": widest, "damping": plan.damping}
    choices = [
        _describe(switch, job.times[-1]) if influenced.any() else "none"
        for switch, influenced in zip(plan.switch, setup.outputs.influenced, strict=True)
    ]
    scores_per_cell = len(goals) / len(job.outputs) / len(job.times)
    size = block_size(job, plan.work, copies=2 + len(job.thetas) * (2 + scores_per_cell))
    return Tuning(size, setup.outputs.certain, arrays, tuple(choices))


def _describe(switch: float, end: float) -> str:
    return "ipa" if switch == 0 else "cgt" if switch == end else f"cgt to {switch:.3g}, then ipa"


def sample(job: Job, tuning: Tuning, samples: int, seed: SeedSequence, stop: Event) -> Tally:
    setup, switch, goals = _set_up(job), tuning.arrays["switch"], period_ends(job)
    by_pairs = switch < job.times[-1]
    main = _main(job, tuple(by_pairs), tuple(switch > 0))
    # Before the first switch, paths need stop only at the times asked for.
    first_switch = min((switch[e.theta] for e in setup.entries), default=np.inf)
    needed = np.isin(goals, job.times) | (goals >= first_switch)
    goals, weights = goals[needed], tuning.arrays.get("control_weights")
    constants = tuning.arrays["constants"][[by_pairs[e.theta] for e in setup.entries]][:, needed]
    paths = PathRun(main, samples, seed, placement=SYSTEMATIC, constants=constants, goals=goals)
    if weights is not None:
        weights = capped(weights[needed], tuning.arrays["widest"], job)
    pairs = run_with_pairs(
        paths, setup.auxiliary, substream(seed, 2), stop, control_weights=weights
    )
    centre = tuning.arrays["centre"]
    if switch.any():
        varying, spread = output_evidence(paths, len(centre)), centred_spread(paths, centre)
    by_theta = []
    for p, from_paths in enumerate(pairs.sums):
        # Counted first: the control's drift is in every sample, and must not pass for evidence.
        seen = np.count_nonzero(from_paths, axis=-1) + (varying if switch[p] else 0.0)
        if switch[p]:
            from_paths += from_scores(paths, p, centre, until=switch[p])
        if weights is not None:
            from_paths -= tuning.arrays["damping"][p, ..., None] * pairs.controls[p]
        moments = setup.outputs.moments(p, from_paths, paths.outputs)
        if switch[p]:
            seen *= has_joint_tail(moments, spread, scores_until(paths, p, switch[p]))
        by_theta.append(moments.resting_on(setup.outputs.evidence(p, seen)))
    started = np.zeros((len(job.thetas), len(job.times)))
    owner = np.array([entry.theta for entry in main.entries], int)
    np.add.at(started, (owner[:, None], np.searchsorted(job.times, goals)), paths.totals)
    expectation = Moments.of(paths.outputs[: setup.outputs.count])
    found = {"sensitivity": Moments.stack(by_theta), "expectation": expectation}
    return Tally(samples, found, {"pairs": started})
