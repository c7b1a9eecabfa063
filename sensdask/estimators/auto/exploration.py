"""The pilot of `auto`: plain paths with their scores, then IPA twice over on the same main paths.

What the two replicas have in common is the variance that no number of pairs can remove. Time is
cut into periods, in each of which pairs have one density. A stage is a run of periods, and a theta
may switch from Girsanov to IPA between two stages.
"""

from dataclasses import dataclass, replace
from threading import Event

import numpy as np
from numpy.random import SeedSequence
from numpy.typing import NDArray

from sensdask.estimators.ipa import normalizing_constants
from sensdask.estimators.outputs import Outputs
from sensdask.kernels.starts import MEASURE, SYSTEMATIC
from sensdask.simulation.job import Job
from sensdask.simulation.lowering import Lowered, lower
from sensdask.simulation.runs import PathRun, run_with_pairs, substream
from sensdask.simulation.survey import paths_that_fit, work_per_path
from sensdask.stats.moments import Floats, Moments

# Shares of the last time: early ones for networks that choose a fate, late for those that forget.
_PERIOD_ENDS = np.r_[2.0 ** np.arange(-8, 0), 3 / 4, 7 / 8, 31 / 32, 1]
_PATHS_WORK, _PAIRS_WORK = 1.5e8, 8e8  # at most, for the two runs
_FEWEST_SAMPLES, _MOST_SAMPLES = 64, 4096
_BLOCKS_OF_MEMORY = 4
_PILOT_PAIRS = 2.0  # per sample, theta and replica
_PAIR_STEP_WORK = 1.7  # in steps of one path
_PAIR_START_WORK = 60.0
_ENTRY_WORK = 0.5


@dataclass(frozen=True)
class Findings:
    scale: Floats  # |theta|
    importance: Floats  # (theta, output, time): 1 / E[f²], or 0 where theta has no influence
    centre: Floats  # (output, time)
    output_variance: Floats
    switches: Floats  # 0, then the ends of the stages
    may_score: NDArray[np.bool_]  # per theta: Girsanov is provably unbiased
    plain: PathRun  # the first run
    paired: PathRun  # the main paths of the second
    replicas: Floats  # IPA's samples, by (stage, replica, theta, output, time, sample)
    controls: Floats | None  # their control variates
    widest: Floats  # (stage, theta, output, time): the largest difference in a controlled pair
    owner: NDArray[np.int64]  # per entry: its theta
    totals: Floats  # this and the next three by (entry, period): the mean integral of |slope|
    constants: Floats  # C
    started: Floats  # pairs
    pair_work: Floats  # their total work
    spread: Floats  # (entry, period, time): their sum of importance × difference²
    controlled_spread: Floats  # the same with the control taken off
    path_work: float


def period_ends(job: Job) -> Floats:
    return np.union1d(job.times, job.times[-1] * _PERIOD_ENDS)


def explore(
    main: Lowered,
    auxiliary: Lowered,
    outputs: Outputs,
    control_weights: Floats | None,
    seed: SeedSequence,
    stop: Event,
) -> Findings:
    job, thetas, goals = main.job, len(main.job.thetas), period_ends(main.job)
    owner = np.array([entry.theta for entry in main.entries], int)
    path_work = work_per_path(main, substream(seed, 0), stop)
    path_work *= 1 + _ENTRY_WORK * (len(owner) + len(main.score_entries)) / main.step_work
    # As many stages as memory allows.
    room = _BLOCKS_OF_MEMORY * paths_that_fit(job, copies=4 * thetas)
    stride = int(np.ceil(len(_PERIOD_ENDS) * _FEWEST_SAMPLES / room))
    stage_ends = job.times[-1] * _PERIOD_ENDS[::-stride][::-1]
    most = min(_MOST_SAMPLES, room / len(stage_ends))

    count = max(job.settings["pilot_paths"], int(min(_PATHS_WORK / path_work, most)))
    plain = PathRun(main, count, substream(seed, 1), placement=MEASURE, goals=goals).finish(stop)
    totals, moments = plain.totals / count, Moments.of(plain.outputs[: outputs.count])
    with np.errstate(divide="ignore"):
        importance = np.nan_to_num(1 / (moments.mean**2 + moments.m2 / count), posinf=1.0)

    twice = replace(job, thetas=job.thetas * 2)
    entries = [*main.entries, *(replace(e, theta=e.theta + thetas) for e in main.entries)]
    lowered = lower(
        twice, main.dynamics, outputs.recorded, entries=entries, score_entries=main.score_entries
    )
    work = path_work * (1 + _PILOT_PAIRS * len(set(owner)))
    count = max(_FEWEST_SAMPLES, int(min(_PAIRS_WORK / work, most)))
    constants = _even_spacing(totals, owner, goals)
    tiled = np.tile(constants, (2, 1))
    paths = PathRun(
        lowered, count, substream(seed, 2), placement=SYSTEMATIC, constants=tiled, goals=goals
    )
    pairs = run_with_pairs(
        paths,
        replace(auxiliary, job=twice),
        substream(seed, 3),
        stop,
        control_weights=None if control_weights is None else control_weights[None],
        importance=importance,
        stages=np.searchsorted(stage_ends, goals),
    )

    def both(per_entry: Floats) -> Floats:
        return per_entry[: len(owner)] + per_entry[len(owner) :]

    shape, started = (len(stage_ends), 2, thetas, *pairs.sums.shape[1:]), both(paths.totals)
    return Findings(
        scale=np.abs([job.network.parameters[theta] for theta in job.thetas]),
        importance=importance * outputs.influenced[..., None],
        centre=moments.mean,
        output_variance=moments.m2 / moments.count,
        switches=np.r_[0.0, stage_ends],
        may_score=np.isin(np.arange(thetas), [entry.theta for entry in main.score_entries]),
        plain=plain,
        paired=paths,
        replicas=pairs.sums.reshape(shape),
        controls=None if control_weights is None else pairs.controls.reshape(shape),
        widest=pairs.widest.reshape(shape[:-1]).max(axis=1),
        owner=owner,
        totals=totals,
        constants=constants,
        started=started,
        pair_work=both(pairs.steps) * _PAIR_STEP_WORK * main.step_work + _PAIR_START_WORK * started,
        spread=both(pairs.spread),
        controlled_spread=both(pairs.controlled_spread),
        path_work=path_work,
    )


def _even_spacing(totals: Floats, owner: NDArray[np.int64], goals: Floats) -> Floats:
    """Half of a theta's pairs in proportion to totals, half spread over its entries and periods."""
    constants = np.empty_like(totals)
    for theta in set(owner):
        own = totals[owner == theta]
        by_mass = 1 / normalizing_constants(own.sum(axis=0), goals, _PILOT_PAIRS / 2)[-1]
        # Where the pilot barely saw any totals, pairs must not flood in when it shows up.
        typical = np.maximum(own, 1e-2 / by_mass / own.size)
        constants[owner == theta] = 1 / (by_mass + _PILOT_PAIRS / 2 / own.size / typical)
    return constants
