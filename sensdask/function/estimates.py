"""What a function returns, from what the checks make of its jobs' samples."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sensdask.errors import SettingsError
from sensdask.function.sampler import Sampled
from sensdask.stats.batches import deviations, stderr_of_sum
from sensdask.stats.delta import Statistic, sensitivity_of
from sensdask.stats.moments import Floats

NO_SECOND_DERIVATIVE = (
    "A second derivative of a sensdask function is not available. Use a first-order optimiser, or "
    "the Gauss-Newton matrix from f.jacobian."
)


class Estimate(NamedTuple):
    """Arrays of one shape. `stderr` can be trusted only where `reliable` is true."""

    value: Floats
    stderr: Floats
    reliable: NDArray[np.bool_]


class Differentiable(Protocol):
    """What JAX and PyTorch need of a function."""

    theta: tuple[str, ...]
    outputs: tuple[str, ...]
    times: tuple[float, ...]

    def __call__(self, x: ArrayLike, seed: int) -> Estimate: ...
    def jacobian(self, x: ArrayLike, seed: int) -> Estimate: ...
    def gradient(self, x: ArrayLike, weights: ArrayLike, seed: int) -> Estimate: ...


def check_shape(theta: Sequence[str], shape: tuple[int, ...]) -> None:
    if shape != (len(theta),) and (shape or len(theta) > 1):
        raise SettingsError(
            f"x must hold one value for each of {', '.join(theta)[:200]}, in that order, so its "
            f"shape is ({len(theta)},), not {shape}. For several points, use a loop or vmap."
        )


def each(change: Callable[..., Any], *parts: Estimate) -> Estimate:
    """`change` gets the values of all the parts, then their errors, then their flags."""
    return Estimate._make(map(change, *parts))


def value_of(sampled: Sampled) -> Estimate:
    judged = sampled.judged
    reliable = judged.expectation_is_reliable(sampled.is_fixed)
    return Estimate(judged.tally.moments["expectation"].mean, judged.expectation_stderr, reliable)


def slopes_of(sampled: Sampled) -> Estimate:
    """By (theta, output, time)."""
    judged = sampled.judged
    stderr = np.hypot(judged.sensitivity.stderr, judged.tally.bias_size())
    return Estimate(judged.sensitivity.mean, stderr, judged.reliable)


def weighted_slopes_of(sampled: Sampled, weights: Floats) -> Estimate:
    """By theta. What has a weight of 0 may be undefined or unreliable."""
    judged, used = sampled.judged, weights != 0
    moments, factors = judged.sensitivity, weights[used]
    with np.errstate(all="ignore"):  # of what is undefined
        noise = _deviations_of_slopes(sampled)[..., used] * factors
    stderr = stderr_of_sum(moments.stderr[:, used] * factors, noise)
    biases = np.broadcast_to(judged.tally.bias_size(), moments.mean.shape)[:, used]
    return Estimate(
        np.sum(moments.mean[:, used] * factors, axis=1),
        np.hypot(stderr, np.sum(biases * np.abs(factors), axis=1)),
        np.asarray(judged.reliable[:, used].all(axis=1)),
    )


def _deviations_of_slopes(sampled: Sampled) -> Floats:
    """By (theta, batch, output, time). Those of a function of means follow by the delta method."""
    found = deviations(np.asarray(sampled.tally.sums["batches"]), sampled.batch_sizes)
    statistics = sampled.judged.diagnostics.statistics
    if not statistics:
        return found[1:]
    by_output = []
    for formula in statistics.formulas.values():
        statistic = Statistic(formula, statistics, sampled.tally, sampled.job.thetas)
        gradient = statistic.expand(sensitivity_of(formula, False)).gradient
        by_mean, by_slope = np.split(gradient, 2, axis=-1)
        own = found[:, :, statistic.own]
        through_means = np.einsum("pti,bit->pbt", by_mean, own[0])
        by_output.append(through_means + np.einsum("pti,pbit->pbt", by_slope, own[1:]))
    return np.stack(by_output, axis=2)
