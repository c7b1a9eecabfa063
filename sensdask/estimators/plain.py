"""Plain paths, for the means and variances of `simulate`."""

from threading import Event

from sensdask.checks.rare import unseen_by
from sensdask.checks.unseen import Diagnostics
from sensdask.estimators.pilot import Block, Pilot, Schedule, Stage, Tuning
from sensdask.estimators.samples import tally_of
from sensdask.simulation.engines import engine_of, rehearse_exactly
from sensdask.simulation.job import Job, substream
from sensdask.simulation.outputs import outputs_of
from sensdask.stats.tally import Tally


def prepare(job: Job, stage: Stage, stop: Event) -> Pilot:
    rehearse_exactly(job, lambda exact: engine_of(exact).work_per_path(stage.seed, stop))
    schedule = Schedule.of(job, engine_of(job).work_per_path(stage.seed, stop))
    unseen = unseen_by(job, [], None, substream(stage.seed, 2), stop)
    return Pilot(schedule, Diagnostics(outputs_of(job).certain, unseen))


def sample(job: Job, tuning: Tuning, block: Block, stop: Event) -> Tally:
    paths = engine_of(job).paths(block.samples, block.seed, stop)
    return tally_of(job, [], paths.outputs, paths.leaps)
