"""How `auto` spends its work: the choice of one candidate for each theta.

It minimises work × variance: that of all the relative sensitivities together, or for a relative
tolerance, each theta's over its own sensitivity².
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sensdask.estimators.auto.candidates import PAIR_COUNTS, Candidate, candidates_for
from sensdask.estimators.auto.exploration import Findings
from sensdask.estimators.girsanov import from_scores
from sensdask.stats.moments import Floats, Moments

_SMALLEST_THAT_MATTERS = 0.03  # relative sensitivity, as a share of the largest


@dataclass(frozen=True)
class Plan:
    switch: Floats  # per theta: when IPA takes over
    constants: Floats  # C by (entry, period); inf before the switch
    damping: Floats  # by (theta, output, time): the share of the control to take off
    work: float  # per sample
    error: float


def allocate(findings: Findings, for_each_theta: bool) -> Plan:
    """The better plan, of those with and without the pairs' control variate."""
    weights = _weights(findings, _SMALLEST_THAT_MATTERS if for_each_theta else 1.0)
    choices = [False] if findings.controls is None else [False, True]
    plans = [_plan(findings, weights, for_each_theta, controlled) for controlled in choices]
    return min(plans, key=lambda plan: plan.error * plan.work)


def _plan(findings: Findings, weights: Floats, for_each_theta: bool, controlled: bool) -> Plan:
    switch, damping = np.zeros(len(weights)), np.zeros_like(findings.importance)
    constants = np.ones_like(findings.totals)
    offers = {
        p: candidates_for(findings, p, weights[p], for_each_theta, controlled)
        for p in np.unique(findings.owner)
    }
    power = 2 if for_each_theta else 1  # under a tolerance, the worst theta decides
    chosen, error, work = _least_product(list(offers.values()), findings.path_work, power)
    for (p, candidates), option in zip(offers.items(), chosen, strict=True):
        offer, count = divmod(option, len(PAIR_COUNTS))
        switch[p], damping[p] = candidates[offer].switch, candidates[offer].damping
        with np.errstate(divide="ignore"):
            constants[findings.owner == p] = 1 / (PAIR_COUNTS[count] * candidates[offer].density)
    return Plan(switch, constants, damping, work, error)


def _weights(findings: Findings, share: float) -> Floats:
    """1 / sensitivity² by (theta, time). None counts as less than `share` of the largest."""
    at_least = np.zeros_like(findings.importance)
    for p in set(findings.owner):
        for stage in range(len(findings.switches) if findings.may_score[p] else 1):
            found = from_scores(findings.paired, p, findings.centre, findings.switches[stage])
            found += findings.replicas[stage:, :, p].sum(axis=(0, 1)) / 2
            variants = [found]
            if findings.controls is not None:
                variants.append(found - findings.controls[stage:, :, p].sum(axis=(0, 1)) / 2)
            for m in map(Moments.of, variants):
                at_least[p] = np.maximum(at_least[p], np.abs(m.mean) - 2.5 * m.stderr)
    size, scale = np.sum(findings.importance * at_least**2, axis=1), findings.scale[:, None]
    smallest = share**2 * np.max(scale**2 * size, axis=0)
    smallest[smallest == 0] = 1.0
    # A theta of 0 has no relative sensitivity, and counts like the smallest that matters.
    at_zero = (_SMALLEST_THAT_MATTERS / share) ** 2 / np.where(size > 0, size, smallest)
    return np.where(scale > 0, scale**2 / np.maximum(scale**2 * size, smallest), at_zero)


def _least_product(
    offers: list[list[Candidate]], shared_work: float, power: int
) -> tuple[NDArray[np.int64], float, float]:
    """An option per theta, with the error and work that they give.

    The error is the `power`-norm of the variances. At the best choice all thetas buy it with work
    at the same price.
    """
    shape = len(offers), max(map(len, offers), default=1) * len(PAIR_COUNTS)
    errors, work, thetas = np.full(shape, np.inf), np.zeros(shape), np.arange(len(offers))
    for p, candidates in enumerate(offers):
        options = slice(len(candidates) * len(PAIR_COUNTS))
        errors[p, options] = np.concatenate([c.variance**power for c in candidates])
        work[p, options] = np.concatenate([c.work for c in candidates])
    typical = errors.min(axis=1).sum() / shared_work or 1.0
    outcomes = []
    for price in typical * np.geomspace(1e-5, 1e7, 121):
        chosen = (errors + price * work).argmin(axis=1)
        error = float(errors[thetas, chosen].sum() ** (1 / power))
        outcomes.append((chosen, error, shared_work + float(work[thetas, chosen].sum())))
    return min(outcomes, key=lambda outcome: (outcome[1] * outcome[2], outcome[2]))
