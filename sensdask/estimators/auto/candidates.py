"""What `auto` could do for one theta, and the variance and work that its pilot predicts for that.

A cell is one channel in one period of time. A short pilot can miss a heavy tail, so every figure
here is pulled towards the cautious side, and no cell of IPA goes without pairs.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sensdask.estimators.auto.exploration import Findings
from sensdask.estimators.girsanov import from_scores, scores_until
from sensdask.estimators.ipa import normalizing_constants
from sensdask.stats.moments import Floats, Moments
from sensdask.stats.reliability import FEWEST_EFFECTIVE, effective_samples

PAIR_COUNTS = np.geomspace(0.25, 256, 31)  # the choices, per sample and theta
_PRIOR_PAIRS = 4.0  # a cell's figures start from this many pairs like its theta's average
_LEAST_NOISE = 0.02  # of a cell, as a share of that average
_HEAVY_KURTOSIS = 20
_UNSEEN_PAIRS = 4.0  # at least, for a theta whose tail is unknown and that must use IPA
# For such a theta Girsanov takes the start: up to this share of the time, and this many firings.
_FRAGILE_START, _FIRST_FIRINGS = 1 / 32, 5
_EFFECTIVE_TO_TRUST = 6.0  # a variance that fewer samples carry is likely to be far too low
_CONTROLLED_WORK = 1.3  # of a pair with a control, against one without


@dataclass(frozen=True)
class Candidate:
    """One theta with one switch. Its arrays by count follow `PAIR_COUNTS`."""

    switch: float
    density: Floats  # pairs per unit of totals in each cell, for one pair per sample
    variance: Floats  # by count: weighted, and summed over outputs and times
    work: Floats  # by count
    damping: Floats


def candidates_for(
    findings: Findings, p: int, weights: Floats, for_each_theta: bool, controlled: bool
) -> list[Candidate]:
    """One for each switch that may be used."""
    by_ipa = Moments.of(findings.replicas[:, :, p].sum(axis=0).mean(axis=0))
    exact = (by_ipa.m2 == 0) & (by_ipa.mean != 0)
    effective = np.where(exact, np.inf, effective_samples(by_ipa))
    caution = 1 + (_EFFECTIVE_TO_TRUST / np.maximum(effective, 2.0)) ** 2
    stages = range(len(findings.switches) if findings.may_score[p] else 1)
    offers = [_candidate(findings, p, stage, weights, caution, controlled) for stage in stages]
    offers = [offer for offer in offers if not offer.switch or np.isfinite(offer.variance).all()]
    if effective.max() >= min(FEWEST_EFFECTIVE, by_ipa.count / _HEAVY_KURTOSIS):
        return offers
    # The tail that the pilot could not measure is likeliest among the first pairs, at low counts.
    latest = _FRAGILE_START * findings.switches[-1]
    switch = max(
        offer.switch
        for offer in offers
        if offer.switch <= latest and _firings(findings, p, offer.switch) <= _FIRST_FIRINGS
    )
    offers = (
        [offer for offer in offers if offer.switch >= switch] if effective.max() else offers[:1]
    )
    for offer in offers if for_each_theta else ():
        offer.variance[np.less(PAIR_COUNTS, 0.5 if offer.switch else _UNSEEN_PAIRS)] = np.inf
    return offers


def _firings(findings: Findings, p: int, until: float) -> float:
    """θ² Var Z, which for a rate constant is the expected number of firings."""
    return float(findings.scale[p] ** 2 * scores_until(findings.plain, p, until)[-1].var())


def _candidate(
    findings: Findings, p: int, stage: int, weights: Floats, caution: Floats, controlled: bool
) -> Candidate:
    switch = findings.switches[stage]
    replicas = findings.replicas[stage:, :, p].sum(axis=0)
    damping = np.zeros_like(findings.centre)
    if controlled and findings.controls is not None:
        controls = findings.controls[stage:, :, p].sum(axis=0)
        damping = _damping(replicas.mean(axis=0), controls.mean(axis=0))
        replicas -= damping[..., None] * controls
    density, pair_work, gain = _densities(findings, p, switch, weights, damping.mean() > 0.5)

    from_pairs = np.mean((replicas[0] - replicas[1]) ** 2, axis=-1) / 2
    from_path = Moments.of(replicas.mean(axis=0)).variance - from_pairs / 2
    from_path = np.maximum(from_path, from_pairs / PAIR_COUNTS[-1]) * caution
    from_path += _girsanov_variance(findings, p, switch)
    matters = findings.importance[p] > 0
    weight = (findings.importance[p] * weights)[matters]
    variance = weight @ from_path[matters]
    variance += weight @ (from_pairs * gain * caution)[matters] / PAIR_COUNTS
    pair_work *= _CONTROLLED_WORK if controlled else 1.0
    return Candidate(switch, density, variance, pair_work * PAIR_COUNTS, damping)


def _damping(samples: Floats, control: Floats) -> Floats:
    """How much of the control to take off, by regression."""
    moments = Moments.of(control)
    covariance = np.sum((control - moments.mean[..., None]) * samples, axis=-1)
    return np.clip(covariance / np.where(moments.m2 > 0, moments.m2, np.inf), 0.0, 1.0)


def _densities(
    findings: Findings, p: int, switch: float, weights: Floats, controlled: bool
) -> tuple[Floats, float, Floats]:
    """In proportion to sqrt(noise / work), for one pair per sample.

    With them come that pair's work, and by time its variance against that of a pilot's replica.
    """
    own, goals = findings.owner == p, findings.plain.goals
    late = goals > switch
    totals, started = findings.totals[own] * late, findings.started[own] * late
    density = np.zeros_like(totals)
    if not late.any():
        return density, 0.0, np.zeros_like(weights)
    if not (totals.any() and started.any()):
        density[:] = late / normalizing_constants(totals.sum(axis=0), goals, 1.0)
        return density, findings.path_work, np.ones_like(weights)

    def per_pair(total: Floats, reach: NDArray[np.bool_], least: float = 0.0) -> Floats:
        average = np.sum(total * reach) / max(np.sum(started * reach), 1.0)
        return (
            (total + _PRIOR_PAIRS * average) / (started + _PRIOR_PAIRS) + least * average
        ) * reach

    spread = (findings.controlled_spread if controlled else findings.spread)[own]
    times = findings.plain.lowered.job.times
    noises = np.array(
        [
            per_pair(spread[..., t], late & (goals <= time), _LEAST_NOISE)
            for t, time in enumerate(times)
        ]
    )
    noise, work = np.tensordot(weights, noises, 1), per_pair(findings.pair_work[own], late)
    noise = np.maximum(noise, 1e-6 * noise.max() or 1.0)
    density[:, late] = np.sqrt(noise[:, late] / work[:, late])
    density /= np.sum(density * totals)
    ours = np.sum((totals * noises)[..., late] / density[:, late], axis=(1, 2))
    pilots = np.sum(totals * noises * findings.constants[own], axis=(1, 2))
    gain = np.divide(ours, pilots, out=np.ones_like(ours), where=pilots > 0)
    return density, float(np.sum(density * totals * work)), gain


def _girsanov_variance(findings: Findings, p: int, switch: float) -> Floats:
    """inf unless the pilot saw enough firings, and some spread of the output, to judge it."""
    if not switch:
        return np.zeros_like(findings.centre)
    scores = Moments.of(scores_until(findings.plain, p, switch))
    sound = np.abs(scores.mean) <= 4 * scores.stderr
    sound &= effective_samples(scores) >= FEWEST_EFFECTIVE
    found = Moments.of(from_scores(findings.plain, p, findings.centre, switch))
    variance = np.maximum(found.variance, findings.output_variance * scores.variance)
    return np.where(sound & (variance > 0), variance, np.inf)
