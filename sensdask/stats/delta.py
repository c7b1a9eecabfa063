"""The delta method: estimates of functions of means, from the tally of the means.

A statistic is g(m), and its sensitivity G(m, s), where s are the sensitivities of the means m.
Their errors are those of their linear parts. Where the quadratic part is not small beside that, as
near a zero denominator, the estimate has no evidence, unless the formula ends with that part.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import combinations
from typing import Any

import numpy as np

from sensdask.model.network import started_species
from sensdask.stats.moments import Floats, Moments
from sensdask.stats.reliability import effective_samples
from sensdask.stats.statistics import Statistics, mean_of
from sensdask.stats.tally import Tally
from sensdask.stats.tuning import Tuning
from sensdask.stats.unseen import Unseen
from sensdask.symbolic.algebra import add, evaluate, mul, sub, substitute
from sensdask.symbolic.derivative import derivative
from sensdask.symbolic.expr import ZERO, Expr, symbol

_MOST_CURVED = 0.25  # the quadratic part's size over the linear part's
_ROUNDING = 1e-12  # of a variance whose terms cancel


def _slope_of(name: str) -> str:
    return f"d{name}/d#"


@lru_cache(1024)
def _sensitivity(formula: Expr, is_finite: bool) -> Expr:
    """In the slopes of the means and parameters. For init(X) it is a difference."""
    names = sorted(formula.symbols)
    if is_finite:
        moved = {name: add(symbol(name), symbol(_slope_of(name))) for name in names}
        return sub(substitute(formula, moved), formula)
    return add(*(mul(derivative(formula, name), symbol(_slope_of(name))) for name in names))


@lru_cache(1024)
def _derivatives(formula: Expr, names: tuple[str, ...]) -> tuple[list[Expr], list[Expr]]:
    first = [derivative(formula, name) for name in names]
    return first, [derivative(slope, name) for slope in first for name in names]


@dataclass(frozen=True)
class _Expansion:
    """Of a formula about the estimates. The last axis of `gradient` is by input."""

    value: Floats
    gradient: Floats
    variance: Floats  # with the mean square of the quadratic part, where that counts
    is_sound: Any


class _Statistic:
    """One output. Its inputs are its means and then their sensitivities, by (theta, time)."""

    def __init__(
        self, formula: Expr, statistics: Statistics, tally: Tally, thetas: Sequence[str]
    ) -> None:
        self._tally, self._times = tally, np.array(statistics.times)
        self.own = own = statistics.components(formula)
        self._shape = max(len(thetas), 1), len(self._times)
        self._names = tuple(map(mean_of, own))
        self._names += tuple(map(_slope_of, self._names)) if thetas else ()
        self._values: dict[str, Any] = dict(statistics.parameters)
        for name in statistics.parameters:
            self._values[_slope_of(name)] = np.array([t == name for t in thetas], float)[:, None]
        means = np.moveaxis(self.inputs(lambda moments: moments.mean), -1, 0)
        self._values.update(zip(self._names, means, strict=True))
        self.covariance = self._covariance(statistics.linked, bool(thetas))

    def inputs(self, read: Callable[[Moments], Floats]) -> Floats:
        """What `read` gives of the means and their sensitivities, by (theta, time, input)."""
        found = np.zeros((*self._shape, len(self._names)))
        for n, name in enumerate(("expectation", "sensitivity")):
            if name in self._tally.moments:
                own = np.swapaxes(read(self._tally.moments[name]), -1, -2)[..., self.own]
                found[..., n * len(self.own) : (n + 1) * len(self.own)] = own
        return found

    def _covariance(self, linked: Sequence[tuple[int, int]], has_thetas: bool) -> Floats:
        size, joint, count = len(self.own), self._tally.comoments, self._tally.count
        upper = np.zeros((*self._shape, len(self._names), len(self._names)))
        for (a, i), (b, j) in combinations(enumerate(self.own), 2):
            pair = linked.index((i, j))
            upper[..., a, b] = joint["expectations"][2, pair]
            if has_thetas:
                rows = joint["with_sensitivity"][2, :, -3 * len(linked) :][:, pair :: len(linked)]
                for row, cell in enumerate([(size + a, size + b), (b, size + a), (a, size + b)]):
                    upper[(..., *cell)] = rows[:, row]
        for a, i in enumerate(self.own if has_thetas else ()):
            upper[..., a, size + a] = joint["with_sensitivity"][2, :, i]
        squares = self.inputs(lambda moments: moments.m2)[..., None] * np.eye(upper.shape[-1])
        return (upper + upper.swapaxes(-1, -2) + squares) / (count * (count - 1))

    def _at_estimates(self, formulas: Sequence[Expr]) -> Floats:
        found = np.zeros((*self._shape, len(formulas)))
        for n, formula in enumerate(formulas):
            if formula != ZERO:
                found[..., n] = evaluate(formula, self._values, self._times)
        return found

    def expand(self, formula: Expr) -> _Expansion:
        first, second = map(self._at_estimates, _derivatives(formula, self._names))
        spread = np.sqrt(np.diagonal(self.covariance, axis1=-1, axis2=-2))
        # An infinite slope by what does not vary does no harm.
        first[~np.isfinite(first) & (spread == 0)] = 0.0
        varies = (spread[..., None] > 0) & (spread[..., None, :] > 0)
        bent = np.where(varies, second.reshape(varies.shape), 0.0) @ self.covariance
        curved = np.einsum("...ii", bent) ** 2 / 4 + np.einsum("...ij,...ji", bent, bent) / 2
        variance, uncancelled = self.between(first, first), np.sum((first * spread) ** 2, axis=-1)
        is_sound = curved <= _MOST_CURVED**2 * variance
        variance = np.maximum(variance, 0.0) + np.where(is_sound, 0.0, np.abs(curved))
        is_sound |= all(
            f.symbols.isdisjoint(self._names) for f in _derivatives(formula, self._names)[1]
        )
        is_sound &= variance >= _ROUNDING * uncancelled
        value = self._at_estimates([formula])[..., 0]
        value[~np.isfinite(value)] = np.nan
        return _Expansion(value, first, variance, is_sound)

    def between(self, left: Floats, right: Floats) -> Floats:
        return np.einsum("...i,...ij,...j", left, self.covariance, right)


def _moments(count: int, found: _Expansion, effective: Any, nonzero: Any) -> Floats:
    """The fields of samples that would have this mean, standard error and evidence."""
    m2 = np.where(np.isnan(found.value), np.nan, found.variance * count * (count - 1))
    evidence = np.where(found.is_sound, nonzero, 0.0)
    return np.array([found.value, m2, 0 * m2, m2 / effective * m2, evidence])


def estimates(tally: Tally, tuning: Tuning, thetas: Sequence[str]) -> tuple[Tally, Tuning]:
    """Both for the outputs that were asked for, in place of the means that were sampled."""
    assert tuning.statistics is not None
    with np.errstate(all="ignore"):
        found = [
            _of_one(formula, tally, tuning, thetas)
            for formula in tuning.statistics.formulas.values()
        ]
    joined: dict[str, Any] = {
        name: np.stack([each[name] for each in found], axis=-2) for name in found[0]
    }
    moments = {name: Moments(tally.count, *joined[name]) for name in tally.moments}
    unseen = {name: Unseen(x.rates, joined[f"unseen {name}"]) for name, x in tuning.unseen.items()}
    joint = {"with_sensitivity": joined["joint"]} if thetas else {}
    return Tally(tally.count, moments, tally.sums, joint), replace(
        tuning, certain=joined.get("certain", tuning.certain), unseen=unseen
    )


def _of_one(
    formula: Expr, tally: Tally, tuning: Tuning, thetas: Sequence[str]
) -> dict[str, Floats]:
    assert tuning.statistics is not None
    statistic, count = _Statistic(formula, tuning.statistics, tally, thetas), tally.count
    own, value = statistic.own, statistic.expand(formula)
    found = {"expectation": _moments(count, value, count, count)[:, 0]}
    weights = {"expectation": np.abs(value.gradient[0, :, : len(own)])}

    if thetas:
        slope = statistic.expand(_sensitivity(formula, bool(started_species(thetas[0]))))
        certain = np.swapaxes(np.atleast_3d(tuning.certain), 1, 2)[..., own]
        by_mean, by_slope = np.split(slope.gradient != 0, 2, axis=-1)
        # Nothing moves the means, so neither does the statistic, even where it has no slope.
        slopes = statistic.inputs(lambda moments: moments.mean)[..., len(own) :]
        is_still = np.all(certain & (slopes == 0), axis=-1)
        is_still &= np.array([theta not in formula.symbols for theta in thetas])[:, None]
        slope.value[is_still] = slope.variance[is_still] = 0.0
        slope.value[np.isnan(value.value)] = np.nan
        # A mean needs evidence of its own only where its sensitivity has none to offer.
        varies = statistic.inputs(lambda moments: moments.m2)[..., : len(own)] > 0
        needs_slope = by_slope & ~certain
        needs_mean = by_mean & certain & (varies | ~needs_slope.any(axis=-1, keepdims=True))
        needed = np.concatenate([needs_mean, needs_slope], axis=-1)
        effective, nonzero = (
            np.min(statistic.inputs(read), axis=-1, where=needed, initial=count)
            for read in (effective_samples, lambda m: m.nonzero)
        )
        found["sensitivity"] = _moments(count, slope, effective, nonzero)
        is_start = np.equal(tuning.statistics.times, 0)
        found["certain"] = is_start | is_still | (certain.all(axis=-1) & ~by_mean.any(axis=-1))
        product = statistic.between(slope.gradient, value.gradient) * count * (count - 1)
        found["joint"] = np.array([slope.value, value.value, np.where(is_still, 0.0, product)])
        weights["sensitivity"] = np.abs(slope.gradient[..., len(own) :])

    def bound(name: str, sizes: Floats) -> Floats:
        """Of the error in the statistic, from such errors in its components."""
        return np.nansum(np.swapaxes(sizes, -1, -2)[..., own] * weights[name], axis=-1)

    for name, routes in tuning.unseen.items():
        found[f"unseen {name}"] = bound(name, routes.effects)
    for name, bias in (("sensitivity", "bias"), ("expectation", "expectation_bias")):
        if bias in tally.moments:
            size = bound(name, np.asarray(tally.bias_size(bias)))
            found[bias] = np.multiply.outer([1.0, 0, 0, 0, 0], size)
    return found
