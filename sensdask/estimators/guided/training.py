"""A guide's pilot: a few paths for the linearised network, then many to fit and judge it."""

from dataclasses import dataclass
from threading import Event

import numpy as np
from numpy.random import SeedSequence
from numpy.typing import NDArray

from sensdask.estimators.guided.counting import Counting
from sensdask.estimators.guided.fitting import Fit, Form, Prior
from sensdask.estimators.guided.linearisation import Linearisation
from sensdask.estimators.guided.periods import coarse_ends, fine_ends, fixed_ends
from sensdask.estimators.guided.stages import Stage
from sensdask.simulation.runs import PathRun, substream
from sensdask.stats.moments import Floats, Moments
from sensdask.stats.reliability import FEWEST_EFFECTIVE, effective_samples

_SURVEY_PATHS = 64


@dataclass(frozen=True)
class Training:
    paths: PathRun
    fit: Fit
    sound: NDArray[np.bool_]  # per scored entry: the pilot saw enough firings to judge its score


def train(
    counting: Counting,
    stage: Stage,
    steps: float,
    rare: NDArray[np.bool_],
    rare_weights: Floats,
    seed: SeedSequence,
    stop: Event,
) -> Training:
    """The weights of `rare` channels are given, by (cell, channel)."""
    lowered = counting.lowered
    goals = fixed = fixed_ends(lowered.job, lowered.dynamics, stage.periods // 2)
    prior = None
    if stage.form:
        fine = fine_ends(lowered.job, fixed, 2 * stage.periods, steps)
        count = min(_SURVEY_PATHS, max(stage.paths // 4, 4))
        survey = PathRun(lowered, count, substream(seed, 0), goals=fine).finish(stop)
        states, rates = counting.states(survey), counting.integrals(survey.records)
        network = Linearisation(lowered, states, rates, np.r_[0.0, fine], rare)
        rates = rates.mean(axis=0)
        variance = survey.outputs[: len(lowered.job.outputs)].var(axis=-1).ravel()
        del survey, states
        adjoint, weights, hessian = network.solve(stage.form.coordinates > 0, stop)
        goals = coarse_ends(fine, fixed, weights, rates, variance, stage.periods)
        period = np.searchsorted(goals, fine)
        average = (period == np.arange(len(goals))[:, None]) * np.diff(fine, prepend=0.0)
        average /= average.sum(axis=1, keepdims=True)
        prior = Prior(
            adjoint[average.astype(bool).argmax(axis=1)],
            np.tensordot(average, weights, 1),
            np.tensordot(average, hessian, 1) if stage.form.coordinates else None,
            network.changes,
            rare_weights,
        )
    paths = PathRun(lowered, stage.paths, substream(seed, 1), goals=goals).finish(stop)
    scores = Moments.of(counting.slopes_and_scores(paths.records.sum(axis=1))[1].T)
    sound = np.abs(scores.mean) <= 4 * scores.stderr
    sound &= effective_samples(scores) >= FEWEST_EFFECTIVE
    form = stage.form or Form(0, 2, has_controls=False)
    return Training(paths, Fit(counting, paths, prior, form, sound, stop), sound)
