"""The function that `differentiable` returns."""

import math
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from functools import cached_property
from threading import Lock
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sensdask import scalars
from sensdask.checks.verdict import CHECKS
from sensdask.errors import ModelError, SensdaskWarning, SettingsError, SimulationError
from sensdask.estimators.registry import PLAIN, estimator_of
from sensdask.estimators.steady.limit import check_output
from sensdask.function import estimates, weighted
from sensdask.function.estimates import Estimate, each
from sensdask.function.sampler import SLOPES, VALUE, Point, Sampled, Sampler
from sensdask.model.model import Model
from sensdask.simulation.job import STEADY, Job
from sensdask.stats.moments import Floats


class ModelFunction:
    """Expected outputs as a function of `x`, which holds the values of `theta` in order.

    Attributes:
        theta: the names of the parameters.
        outputs: the outputs, as they were given.
        times: the times, as they were given.
    """

    def __init__(
        self,
        model: Model,
        job: Job,
        outputs: Sequence[str],
        times: Sequence[float],
        sampler: Sampler,
    ) -> None:
        self.theta, self.outputs, self.times = job.thetas, tuple(outputs), tuple(times)
        rows = [list(job.outputs).index(output) for output in outputs]
        self._cells = np.ix_(np.array(rows), np.searchsorted(job.times, times))
        self._is_summed = weighted.is_worth_summing(job)
        self._model, self._job = model, replace(job, has_batches=not self._is_summed)
        self._sampler, self._has_warned, self._lock = sampler, False, Lock()
        self._terms: weighted.Terms | None = None

    def __call__(self, x: ArrayLike, seed: int = 0) -> Estimate:
        """The outputs by (output, time), from other paths than any derivative's."""
        job, point = self._at(x, seed)
        if self._is_summed or not estimator_of(job.method).renew:
            job = _plain(job)  # otherwise the guide takes noise off the means too
        with self._lock:
            found = estimates.value_of(self._sampler.sample(job, point, VALUE))
        return each(lambda array: array[self._cells], found)

    def jacobian(self, x: ArrayLike, seed: int = 0) -> Estimate:
        """The derivatives by (output, time, theta)."""
        job, point = self._at(x, seed)
        with self._lock:
            parts = [self._slopes(own, point, True) for own in _sharing_paths(job)]
        found = _joined([estimates.slopes_of(part) for part in parts])
        return each(lambda array: np.moveaxis(array, 0, -1)[self._cells], found)

    def gradient(self, x: ArrayLike, weights: ArrayLike, seed: int = 0) -> Estimate:
        """The derivatives of the sum of `weights` × outputs, by theta.

        `weights` is by (output, time), or one number for all.
        """
        (job, point), by_cell = self._at(x, seed), self._by_cell(weights)
        if not by_cell.any():
            zeros = np.zeros(len(self.theta))
            return Estimate(zeros, zeros.copy(), zeros == 0)
        size = np.abs(by_cell).max()  # the squares of extreme weights would leave the floats' range
        with self._lock:
            parts = [self._weighted(own, point, by_cell / size) for own in _sharing_paths(job)]
        value, stderr, reliable = _joined(parts)
        return Estimate(size * value, size * stderr, reliable)

    def jax(self, x: Any, seed: Any = 0) -> Any:
        """The outputs as a JAX array with a first derivative. `seed` may be traced, or a key."""
        with _needing("jax"):
            from sensdask.function.for_jax import value_in_jax
        return value_in_jax(self, x, seed, has_jacobian=not self._is_summed)

    def torch(self, x: Any, seed: Any = 0) -> Any:
        """The outputs as a PyTorch tensor with a first derivative."""
        with _needing("torch"):
            from sensdask.function.for_torch import value_in_torch
        return value_in_torch(self, x, seed)

    def __repr__(self) -> str:
        return (
            f"<{self._model.name} as a function of {', '.join(self.theta)}, to an array of "
            f"{len(self.outputs)} × {len(self.times)} from {self._sampler.samples:,} samples>"
        )

    def __getstate__(self) -> dict[str, Any]:
        """A copy runs where it is unpickled."""
        sampler = copy(self._sampler)
        sampler.client = None
        return {**vars(self), "_lock": None, "_sampler": sampler}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=Lock())

    def _at(self, x: ArrayLike, seed: int) -> tuple[Job, Point]:
        values = _numbers("x", x)
        estimates.check_shape(self.theta, values.shape)
        named = dict(zip(self.theta, values.ravel().tolist(), strict=True))
        point = Point(named, scalars.whole("seed", seed, 0))
        try:
            for name, value in named.items():
                scalars.finite(name, value)
            network = self._model.with_values(named).network
            for text, output in self._job.outputs.items() if self._job.times == STEADY else ():
                check_output(text, output, network)
        except (ModelError, SettingsError) as error:
            raise point.failure(error) from None
        return replace(self._job, network=network), point

    def _by_cell(self, given: ArrayLike) -> Floats:
        """Weights by the job's own outputs and times."""
        weights, shape = _numbers("weights", given), (len(self.outputs), len(self.times))
        if 1 in shape and weights.shape == (math.prod(shape),):
            weights = weights.reshape(shape)
        if weights.shape not in ((), shape):
            raise SettingsError(
                f"weights must be by (output, time), of shape {shape}, not {weights.shape}."
            )
        if not np.isfinite(weights).all():
            raise SimulationError("A weight is not finite. See whether the loss is, at this point.")
        by_cell = np.zeros((len(self._job.outputs), len(self._job.times)))
        np.add.at(by_cell, self._cells, weights)
        return by_cell

    @cached_property
    def _sum(self) -> weighted.WeightedSum:
        return weighted.WeightedSum(self._job)

    def _weighted(self, job: Job, point: Point, weights: Floats) -> Estimate:
        if not self._is_summed:
            return estimates.weighted_slopes_of(self._slopes(job, point, weights != 0), weights)
        summed, scales = self._sum.job_for(job, weights)
        sampled = self._slopes(summed, point, scales != 0)
        if not self._terms or sampled.has_own_pilot:
            self._terms = weighted.Terms(self._sampler.sample(_plain(job), point, "terms"))
        found = estimates.weighted_slopes_of(sampled, scales)
        reliable = found.reliable & self._terms.are_met(sampled.job, weights, found.stderr)
        for theta in np.array(job.thetas)[found.reliable & ~reliable]:
            self._warn_once(f"d {weighted.NAME} / d {theta}", weighted.SELDOM_MET)
        return found._replace(reliable=reliable)

    def _slopes(self, job: Job, point: Point, is_used: ArrayLike) -> Sampled:
        any_weights = not (self._terms and self._terms.has_rare_reactions)
        sampled = self._sampler.sample(job, point, SLOPES, any_weights)
        failed = sampled.judged.failed_check
        for theta, output, time in np.argwhere((failed != "") & np.asarray(is_used))[:1]:
            when = "the steady state" if job.times == STEADY else f"time {job.times[time]:g}"
            name = f"d {list(job.outputs)[output]} / d {job.thetas[theta]} at {when}"
            check = CHECKS[failed[theta, output, time]]
            self._warn_once(name, f"{check.reason}. {check.remedy}")
        return sampled

    def _warn_once(self, name: str, why: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            message = (
                f"{name} is not reliable: {why}. This function warns only once; see `reliable` in "
                "what `jacobian` and `gradient` return."
            )
            warnings.warn(message, SensdaskWarning, stacklevel=_level_of_caller())


def _level_of_caller() -> int:
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("sensdask."):
        frame, level = frame.f_back, level + 1
    return level


def _plain(job: Job) -> Job:
    return replace(job, method=PLAIN.name, thetas=(), settings={}, has_batches=False)


def _sharing_paths(job: Job) -> list[Job]:
    if estimator_of(job.method).shares_paths:
        return [job]
    return [replace(job, thetas=(theta,)) for theta in job.thetas]


def _joined(by_theta: Sequence[Estimate]) -> Estimate:
    return each(lambda *arrays: np.concatenate(arrays), *by_theta)


def _numbers(name: str, given: Any) -> Floats:
    try:
        if not isinstance(given, str | bytes) and given is not None and not np.iscomplexobj(given):
            return np.array(given, float)
    except (TypeError, ValueError, RuntimeError):
        pass
    message = f"{name} must be real numbers in a list or a NumPy array, not {given!r:.60}."
    if type(given).__module__.startswith(("jax", "torch")):
        message += " For an array that JAX or PyTorch differentiates, call f.jax or f.torch."
    raise SettingsError(message)


@contextmanager
def _needing(package: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        if error.name != package:
            raise
        message = f'f.{package} needs {package}. Install it: pip install "sensdask[{package}]"'
        raise ModuleNotFoundError(message, name=package) from None
