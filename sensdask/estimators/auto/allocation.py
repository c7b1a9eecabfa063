"""Where `auto` uses pairs, and how many: for each entry and each of a few spans of time.

It minimises work × variance: that of all the relative sensitivities together, or for a relative
tolerance, each theta's over its own sensitivity². A short pilot can miss a heavy tail, so every
figure here is pulled towards the cautious side.
"""

from threading import Event

import numpy as np
from numpy.random import SeedSequence

from sensdask.estimators.guided.tuning import Findings, Pairs
from sensdask.simulation.probes import Probe, Prober, with_floor
from sensdask.stats.moments import Floats
from sensdask.stats.reliability import FEWEST_SPARSE_NONZERO

_SPANS = 6
_PROBE_SHARE = 0.5  # of the pilot's work
_SMALLEST_THAT_MATTERS = 0.03  # relative sensitivity, as a share of the largest
_MOST_PAIRS = 8.0  # per sample, entry and span; by then the main path's own noise is the larger
_PATH_NOISE = 0.02  # of a span's part², which no number of pairs removes


def choose(findings: Findings, seed: SeedSequence, stop: Event) -> Pairs:
    setup, fit, stage = findings.setup, findings.training.fit, findings.stage
    job, entries, goals = setup.job, setup.entries, fit.guide.goals
    if not entries:
        return Pairs(np.empty((0, len(goals))), 0.0, ("none",) * len(job.thetas))
    owner = np.array([entry.theta for entry in entries])
    by_theta = (owner == np.arange(len(job.thetas))[:, None]).astype(float)
    span = np.arange(len(goals)) * min(_SPANS, len(goals)) // len(goals)
    member = (span[:, None] == np.arange(span[-1] + 1)).astype(float)

    path_work = findings.steps * setup.auxiliary.step_work
    prober = Prober(
        job, setup.dynamics, entries, goals, min(max(stage.paths // 16, 32), 512), seed, stop
    )
    integrals = prober.integrals @ member
    each = np.clip(_PROBE_SHARE * stage.work / path_work / integrals.size, 3, stage.paths / 16 + 3)
    probe = prober.probe(span, np.full(integrals.shape, each))
    effect, noise, pair_work = _per_pair(probe, fit.importance, path_work)

    is_sound = np.zeros(len(entries), bool)
    is_sound[findings.may_score] = findings.training.sound
    by_score = np.zeros(noise.shape)
    caution = 1 + (6 / np.maximum(fit.effective_paths, 2.0)) ** 2
    by_score[findings.may_score] = member.T @ fit.score_variance * caution[:, None, None]

    mean, variance = findings.moments
    parts = np.einsum("es,esot->eot", integrals * ~is_sound[:, None], effect)
    known = np.maximum(np.abs(mean) - 2.5 * np.sqrt(variance / stage.paths), 0.0)
    size = np.sum(
        fit.importance * (known + np.abs(np.tensordot(by_theta, parts, 1)) / 2) ** 2, axis=1
    )
    weights = _weights(size, [job.network.parameters[theta] for theta in job.thetas], job.has_rtol)

    def weighted(by_time: Floats) -> Floats:
        return np.einsum("est,et->es", by_time, weights[owner])

    floor = _PATH_NOISE * integrals**2 * weighted(np.sum(effect**2 * fit.importance, axis=2))
    scores = np.where(is_sound[:, None], weighted(by_score), np.inf)
    along_path = (
        np.sum(weights * np.sum(fit.importance * variance, axis=1)) - scores[is_sound].sum()
    )
    # A theta that has only pairs needs enough of them to be judged.
    only_pairs = by_theta @ is_sound == 0
    share = integrals / np.maximum(by_theta @ integrals.sum(axis=1), 1e-300)[owner, None]
    share = np.where(only_pairs[owner, None], share, 0.0) + 0.1 / integrals.size
    fewest = 1.5 * FEWEST_SPARSE_NONZERO / findings.samples * share
    counts = _least_product(
        scores,
        integrals**2 * weighted(noise),
        floor,
        pair_work,
        fewest,
        max(along_path, 0.0),
        stage.path_work,
    )

    # Where the pilot found no slope, take its theta's others, or else a slope of 1.
    others = (by_theta @ integrals.sum(axis=1))[owner, None]
    expected = with_floor(integrals)
    with np.errstate(divide="ignore", invalid="ignore"):
        constants = np.where(
            expected > 1e-290, expected / counts, np.where(others > 0, others, goals[-1])
        )
    constants = np.where(counts > 0, constants, np.inf)
    guided = "guided" if stage.form else "cgt"
    choices = [
        " and ".join([guided] * bool((own == 0).any()) + ["ipa"] * bool(own.any())) or "none"
        for own in (counts[owner == p] for p in range(len(job.thetas)))
    ]
    return Pairs(constants[:, span], float(np.sum(counts * pair_work)), tuple(choices))


def _per_pair(probe: Probe, importance: Floats, path_work: float) -> tuple[Floats, Floats, Floats]:
    """By (entry, span): D by (output, time), its noise by time, and the work of a pair.

    Each has one more pair than was seen: one that stays apart, and ends as such pairs did.
    """
    count = probe.pairs[..., None, None]
    effect = probe.total / np.maximum(count, 1.0)
    nonzero, squares = (
        probe.nonzero.sum(axis=1, keepdims=True),
        probe.squares.sum(axis=1, keepdims=True),
    )
    overall = squares.sum(axis=0) / np.maximum(nonzero.sum(axis=0), 1.0)
    apart = np.where(nonzero > 0, squares / np.maximum(nonzero, 1.0), overall)
    # Evenly spaced pairs leave little of the noise that the mean of D would give Poisson ones.
    noise = (probe.squares - 0.9 * count * effect**2 + apart) / (count + 1)
    return effect, np.sum(noise * importance, axis=2), (probe.work + path_work) / (probe.pairs + 1)


def _weights(size: Floats, values: list[float], for_each_theta: bool) -> Floats:
    """1 / sensitivity² by (theta, time). None counts as less than a share of the largest."""
    share, scale = _SMALLEST_THAT_MATTERS if for_each_theta else 1.0, np.abs(values)[:, None]
    smallest = share**2 * np.max(scale**2 * size, axis=0)
    smallest[smallest == 0] = 1.0
    # A theta of 0 has no relative sensitivity, and counts like the smallest that matters.
    at_zero = (_SMALLEST_THAT_MATTERS / share) ** 2 / np.where(size > 0, size, smallest)
    return np.where(scale > 0, scale**2 / np.maximum(scale**2 * size, smallest), at_zero)


def _least_product(
    scores: Floats,
    noise: Floats,
    floor: Floats,
    pair_work: Floats,
    fewest: Floats,
    shared_variance: float,
    shared_work: float,
) -> Floats:
    """The pairs per sample, 0 where the score serves. With n, the variance is floor + noise / n.

    At the best choice, all entries and spans buy variance with work at the same price.
    """
    typical = (shared_variance + np.minimum(scores, noise + floor).sum()) / shared_work or 1.0
    outcomes = []
    for price in typical * np.geomspace(1e-4, 1e4, 33):
        counts = np.clip(np.sqrt(noise / (pair_work * price)), fewest, _MOST_PAIRS)
        by_pairs = floor + noise / counts
        paired = by_pairs + price * counts * pair_work < scores
        variance = shared_variance + np.where(paired, by_pairs, scores).sum()
        work = shared_work + np.sum(counts * pair_work * paired)
        outcomes.append((variance * work, work, counts * paired))
    return min(outcomes, key=lambda outcome: outcome[:2])[2]
