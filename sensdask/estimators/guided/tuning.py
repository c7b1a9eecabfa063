"""The pilot task of `guided` and `auto`, for each stage of a job."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from threading import Event

import numpy as np
from numpy.random import SeedSequence
from numpy.typing import NDArray

from sensdask.estimators.guided.blas import one_thread
from sensdask.estimators.guided.drawing import Block, Setup, counting_for, set_up, tried
from sensdask.estimators.guided.margin import SHORTEST_RUN, margin_of
from sensdask.estimators.guided.stages import STAGES, Stage
from sensdask.estimators.guided.training import Training, train
from sensdask.estimators.rare import RARE, RareChannels, joined
from sensdask.simulation.job import Job
from sensdask.simulation.runs import substream
from sensdask.simulation.survey import block_size
from sensdask.stats.moments import Floats
from sensdask.stats.tuning import Tuning
from sensdask.stats.unseen import Unseen

_FEWEST_FIRINGS = 5  # in the pilot, for a channel's weight to be fitted


@dataclass(frozen=True)
class Findings:
    setup: Setup
    may_score: NDArray[np.bool_]  # per entry; the training's entries are these
    training: Training
    moments: tuple[Floats, Floats]  # mean and variance of its guided samples
    stage: Stage
    steps: float  # per path
    samples: int  # about the fewest that the job will end with
    margin: float


@dataclass(frozen=True)
class Pairs:
    constants: Floats  # C by (entry, period); inf where the score serves
    work: float = 0.0  # per sample
    choices: tuple[str, ...] = ()
    unseen: dict[str, Unseen] = field(default_factory=dict)


def tune(
    job: Job,
    may_score: NDArray[np.bool_],
    choose: Callable[[Findings, SeedSequence, Event], Pairs] | None,
    seed: SeedSequence,
    stop: Event,
) -> Tuning:
    """The tuning of the job's stage. `choose` says where pairs go."""
    setup, samples = set_up(job), max(3 * job.drawn, SHORTEST_RUN)
    counting = counting_for(job, tuple(np.flatnonzero(may_score)), ())
    slopes = [] if choose else setup.entries
    rare = RareChannels(job, setup.dynamics, slopes, substream(seed, 0), stop)
    stage, channels = Stage.of(counting, rare.steps, job.stage), len(rare.firings)
    is_rare = rare.firings * stage.paths < _FEWEST_FIRINGS
    channel = [entry.channel for entry in slopes]
    effects = rare.effects(np.r_[is_rare, is_rare[channel] | (rare.firings[channel] < RARE)])
    weights = effects.mean[:channels].reshape(channels, -1).T

    margin = margin_of(job, setup.dynamics, rare.steps)
    with one_thread(), np.errstate(over="ignore", under="ignore"):
        training = train(counting, stage, rare.steps, is_rare, weights, substream(seed, 1), stop)
        guide = training.fit.guide
        pairs = Pairs(np.full((len(setup.entries), len(guide.goals)), np.inf))
        if choose:
            scored = np.broadcast_to(training.sound, (len(guide.goals), len(training.sound)))
            found = guide.apply(counting, training.paths, scored).samples
            moments = found.mean(axis=-1), found.var(axis=-1)
            findings = Findings(
                setup, may_score, training, moments, stage, rare.steps, samples, margin
            )
            pairs = choose(findings, substream(seed, 2), stop)
            del findings, found
        sound = np.zeros(len(may_score))
        sound[may_score] = training.sound
        plain_variance = training.fit.plain_variance
        del training
        work = stage.path_work + pairs.work
        if stage.form:
            count = stage.trial_paths(work)
            trial = Block.draw(job, guide.goals, pairs.constants, count, substream(seed, 3), stop)
            guide = tried(guide, trial, plain_variance)

    # The guide knows the mean effect of a rare firing, though not how that varies. Pairs do not.
    is_common = ~is_rare[[entry.channel for entry in setup.entries]]
    relies = bool(np.isfinite(pairs.constants[is_common]).any())
    whole = [] if stage.form else [effects.mean]
    sampled = rare.firings[channel]
    unseen = rare.unseen("expectation", sampled, effects.error, *whole)
    # A weight fitted to a few firings may be far off, and other channels' scores do not show that.
    is_known = np.r_[is_rare, is_rare[channel]] & bool(stage.form and not relies)
    unknown = effects.mean * ~is_known[:, None, None]
    unseen |= rare.unseen("sensitivity", sampled, effects.spread, unknown)
    unseen = joined(unseen, rare.beyond_rates(effects), pairs.unseen)

    cells = len(job.outputs) * len(job.times)
    copies = 3 + 3 * len(job.thetas) + len(guide.goals) * counting.width / cells
    size = block_size(job, work, copies, fewest=min(256, 2**23 / (copies * cells)))
    arrays = vars(guide) | {
        "constants": pairs.constants,
        "sound": sound,
        "margin": np.array(margin),
    }
    tuning = Tuning(size, setup.outputs.certain, arrays, pairs.choices, unseen, work=work)
    for following in range(job.stage + 1, STAGES):
        richer = Stage.of(counting, rare.steps, following)
        if richer.work > 1.5 * stage.work:
            blocks = math.ceil((max(3 * richer.work / work, samples) - job.drawn) / size)
            return replace(tuning, until=job.drawn + blocks * size, next_stage=following)
    return tuning
