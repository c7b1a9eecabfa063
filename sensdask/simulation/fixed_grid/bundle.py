"""Main paths, with IPA's auxiliary pairs leaping beside them.

The derivative of a leap's Poisson count by its mean is the effect of one more firing in that
leap. So with that firing in a pair's first leap, IPA is unbiased for the chain of Euler leaps.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from sensdask.simulation.faults import check_outputs
from sensdask.simulation.fixed_grid.chain import Chain
from sensdask.simulation.fixed_grid.grid import TimeGrid
from sensdask.stats.moments import Floats
from sensdask.symbolic.tape import IntList


@dataclass(frozen=True)
class PlannedPairs:
    """Of pairs, in order of time. They are drawn before the paths, so two grids can share them."""

    samples: int
    number: IntList  # sample × pairs of a sample + pair
    channel: IntList
    period: IntList
    position: Floats  # in steps of the coarsest grid
    weight: Floats  # in those steps too

    @classmethod
    def drawn(
        cls, density: Floats, edges: Floats, samples: int, pairs: int, rng: np.random.Generator
    ) -> Self:
        """Stratified over `density`, by (channel, period). The periods' `edges` are positions."""
        pairs = pairs if density.any() else 0
        bins = np.flatnonzero(density)
        shares = density.ravel()[bins] / (density.sum() or 1.0)
        quantiles = (np.arange(pairs) + rng.random((samples, pairs))).ravel() / max(pairs, 1)
        chosen = np.searchsorted(shares.cumsum()[:-1], quantiles, "right")
        channel, period = np.divmod(bins[chosen], density.shape[1])
        length = np.diff(edges)[period]
        position = edges[period] + (1 - 1e-9) * length * rng.random(len(period))
        order, weight = np.argsort(position, kind="stable"), length / (shares[chosen] * pairs)
        return cls(samples, order, channel[order], period[order], position[order], weight[order])

    @classmethod
    def none(cls, samples: int) -> Self:
        return cls.drawn(np.zeros((1, 1)), np.arange(2.0), samples, 0, np.random.default_rng(0))

    @classmethod
    def at_once(cls, samples: int, pairs: int) -> Self:
        """For init(X): pairs that begin one molecule apart, and get no extra firing."""
        number = np.arange(samples * pairs)
        position, weight = np.zeros(len(number)), np.full(len(number), 1 / pairs)
        return cls(samples, number, np.full_like(number, -1), 0 * number, position, weight)


class Bundle:
    """The main paths come first. Then each pair has two columns, the second with the extra firing.

    `grid` is the coarsest one halved `level` times. Pairs leave their main paths only at every
    `stride`-th step, so that the columns match those of a coarser bundle.
    """

    def __init__(
        self, chain: Chain, grid: TimeGrid, starts: PlannedPairs, level: int = 0, stride: int = 1
    ) -> None:
        self.chain, self.grid, self.starts = chain, grid, starts
        job, samples, pairs = chain.job, starts.samples, len(starts.number)
        self.first, self.second = slice(samples, None, 2), slice(samples + 1, None, 2)
        self.main_of = starts.number // max(pairs // samples, 1)
        step = (starts.position * 2**level).astype(int)
        self._weight = starts.weight * grid.spans[step] * 2**level
        self._fired_before = np.searchsorted(step, np.arange(grid.steps + 1))
        self._begun_by = np.searchsorted(step // stride * stride, np.arange(grid.steps), "right")
        self._all, self._begun = chain.start(samples + 2 * pairs), 0
        self.state = self._all[:, :samples]

        self.outputs = np.zeros((chain.recorded_count, len(job.times), samples))
        self.differences = np.zeros((len(job.outputs), len(job.times), pairs))
        self.weights = np.zeros((len(job.thetas), pairs))  # of each pair's difference
        self.rate_weights = np.zeros(pairs)  # the same with the channel's rate for its slope
        self.firings = np.zeros((chain.channels, grid.steps))  # expected of a main path
        self.clamped = np.zeros(samples + 2 * pairs)  # leaps, by column
        if job.added and pairs and starts.channel[0] < 0:
            self._all[:, self.second] = chain.start(1, job.added.species)
            self._begun, self._fired_before[:], self.weights[0] = pairs, 0, starts.weight

    def means(self, step: int) -> Floats:
        """Of the step's Poisson counts. A pair has those in common, and then the surplus."""
        samples, begun = self.starts.samples, self._begun_by[step]
        if begun > self._begun:
            sources = np.repeat(self.main_of[self._begun : begun], 2)
            self._all[:, samples + 2 * self._begun : samples + 2 * begun] = self._all[:, sources]
        self._begun, self.state = begun, self._all[:, : samples + 2 * begun]
        self.rates = self.chain.rates(self.state, self.grid.begins[step])
        means = self.rates * self.grid.spans[step]
        self.firings[:, step] = means[:, :samples].sum(axis=1) / samples
        if begun:
            lead = means[:, self.second] - means[:, self.first]
            self._second_leads = lead > 0
            means[:, self.first] = np.minimum(means[:, self.first], means[:, self.second])
            means[:, self.second] = np.abs(lead)
        return means

    def leap(self, step: int, counts: Floats) -> None:
        """By Euler's scheme, with counts drawn for the `means`."""
        fired = self.by_path(counts)
        self.add_firings(step, fired, self.state)
        self.move(step, fired)

    def by_path(self, counts: Floats) -> Floats:
        """Give each path of a pair what is common, and the faster one the surplus, in place."""
        if self._begun:
            common, surplus = counts[:, self.first], counts[:, self.second]
            to_second = surplus * self._second_leads
            to_first = surplus - to_second
            np.add(common, to_second, out=surplus)
            common += to_first
        return counts

    def add_firings(self, step: int, fired: Floats, state: Floats | None) -> None:
        """Of the pairs that start in this step. Their slopes are read at `state`, if given."""
        pairs, columns = self._starting(step)
        if len(pairs):
            fired[self.starts.channel[pairs], columns + 1] += 1
            if state is not None:
                self.weigh(step, state)

    def weigh(self, step: int, state: Floats) -> None:
        pairs, columns = self._starting(step)
        channel, weight = self.starts.channel[pairs], self._weight[pairs]
        slopes = self.chain.slopes(state[:, columns], self.grid.begins[step])
        self.weights[:, pairs] = slopes[:, channel, np.arange(len(pairs))] * weight
        self.rate_weights[pairs] = self.rates[channel, columns] * weight

    def _starting(self, step: int) -> tuple[IntList, IntList]:
        pairs = np.arange(self._fired_before[step], self._fired_before[step + 1])
        return pairs, self.starts.samples + 2 * pairs

    def move(self, step: int, fired: Floats) -> None:
        chain, grid = self.chain, self.grid
        self.clamped[chain.land(self.state, fired, grid.begins[step])] += 1
        if step in grid.stop_after:
            chain.settle(self.state, grid.stop_after[step])
        if step in grid.slot_after:
            values = chain.recorded(self.state, grid.stop_after[step])
            main, own = values[:, : self.starts.samples], values[: len(self.differences)]
            check_outputs(chain.job, main)
            check_outputs(chain.job, own)
            slot = grid.slot_after[step]
            self.outputs[:, slot] = main
            self.differences[:, slot, : self._begun] = own[:, self.second] - own[:, self.first]

    def borne_out(self) -> NDArray[np.bool_] | bool:
        """Where `terms` that are not 0 hold evidence, by (output, time, sample)."""
        return True

    def terms(self) -> Floats:
        """The pairs' part of each sample, by (theta, output, time, sample)."""
        order, shape = np.argsort(self.starts.number), (self.starts.samples, -1)
        if not len(order):
            return np.zeros((len(self.weights), *self.differences.shape[:2], shape[0]))
        weights = self.weights[:, order].reshape(len(self.weights), *shape)
        differences = self.differences[..., order].reshape(*self.differences.shape[:2], *shape)
        return np.einsum("psm,otsm->pots", weights, differences)
