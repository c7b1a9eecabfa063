"""What estimators and checks may ask of an engine, which simulates one job's paths and pairs."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from threading import Event
from typing import NamedTuple, Protocol

import numpy as np
from numpy.random import SeedSequence

from sensdask.kernels.guiding import Columns
from sensdask.simulation.outputs import Entry
from sensdask.stats.moments import Floats
from sensdask.symbolic.expr import Expr
from sensdask.symbolic.tape import IntList

FEW_PATHS = 16
LEAST_CONSTANT = 1e-200  # any positive C is unbiased, and slope / C must not overflow


class Recording(NamedTuple):
    """What paths keep track of."""

    formulas: tuple[Expr, ...]  # at the job's times
    paired: tuple[Entry, ...] = ()  # pairs may start along these slopes
    scored: tuple[Entry, ...] = ()  # Girsanov's score, by theta or if `counted` by entry
    counted: bool = False  # by period: the state at its end, each integrated rate and its firings
    keyed: bool = False  # random numbers come from the sample's key, so two runs can share them


class Counting(NamedTuple):
    """Reads the records of counted paths by name. Their last axis is that of the columns."""

    state_names: tuple[str, ...]
    initial: Floats  # of all those rows
    channels: int
    width: int
    columns: Columns  # as the guide's kernel wants them

    def states(self, records: Floats) -> Floats:
        return records[..., : len(self.initial)]

    def integrals(self, records: Floats) -> Floats:
        return records[..., self.columns.integrals :][..., : self.channels]

    def firings(self, records: Floats) -> Floats:
        return records[..., self.columns.firings :][..., : self.channels]

    def slopes_and_scores(self, records: Floats) -> tuple[Floats, Floats]:
        """By scored entry."""
        entries, scales = self.columns.entries, self.columns.scales
        slopes = records[..., entries[:, 2]] * scales[:, 0]
        return slopes, records[..., entries[:, 3]] * scales[:, 1] - slopes


@dataclass(frozen=True)
class Paths:
    outputs: Floats  # (formula, time, sample)
    goals: Floats  # the ends of the periods
    records: Floats  # (sample, period, column): a score for each theta, or what `counting` reads
    counting: Counting
    totals: Floats  # (paired entry, period): the integral of |slope|, or the pairs that started
    steps: float  # of a path
    leaps: Mapping[str, float]  # as sums for a tally


@dataclass(frozen=True)
class Pairs:
    sums: Floats  # (theta, output, time, sample): weight × the difference within each pair
    leaps: Mapping[str, float]


@dataclass(frozen=True)
class Probe:
    """By (entry, span), and the last three by output and time too. D has the sign of the slope."""

    pairs: Floats
    work: Floats  # of them all
    nonzero: Floats
    total: Floats  # of D
    squares: Floats

    def __add__(self, other: "Probe") -> "Probe":
        return Probe(*map(np.add, vars(self).values(), vars(other).values()))


class Prober(Protocol):
    """A few pairs for each of some entries, to learn what one more firing does and costs."""

    integrals: Floats  # (entry, period): the mean of each |slope|'s
    output_spread: Floats  # (output, time)
    paths: int
    steps: float  # of a path

    def probe(self, span: IntList, pairs: Floats, max_steps: int | None = None) -> Probe:
        """About `pairs` by (entry, span), where `span` gives each period's."""


class Engine(ABC):
    """Without a `recording`, paths record the job's outputs. Work is counted, in about ns."""

    @abstractmethod
    def step_work(self, recording: Recording | None = None) -> float: ...

    @abstractmethod
    def counting(self, recording: Recording) -> Counting: ...

    @abstractmethod
    def paths(
        self,
        samples: int,
        seed: SeedSequence,
        stop: Event,
        recording: Recording | None = None,
        *,
        goals: Floats | None = None,
        origins: Mapping[str, Floats | float] | None = None,
        measured: bool = False,
    ) -> Paths:
        """They stop at `goals`, by default the job's times. `origins` replace initial values.

        `measured` paths integrate the size of the paired slopes.
        """

    @abstractmethod
    def paths_with_pairs(
        self,
        samples: int,
        seed: SeedSequence,
        stop: Event,
        recording: Recording,
        constants: Floats,
        *,
        goals: Floats | None = None,
        thinned: bool = False,
        auxiliary: "Engine | None" = None,
    ) -> tuple[Paths, Pairs]:
        """Split-coupled pairs start at a rate of |slope| / C, with `constants` by (entry, period).

        They are evenly spaced, or `thinned` as in the paper, and run on `auxiliary` if given.
        """

    @abstractmethod
    def pairs_from_start(
        self, samples: int, seed: SeedSequence, stop: Event, other: "Engine", channel: int = -1
    ) -> Pairs:
        """The second path of each is `other`'s, and begins with a firing of any `channel`."""

    @abstractmethod
    def prober(
        self,
        entries: Sequence[Entry],
        paths: int,
        seed: SeedSequence,
        stop: Event,
        *,
        goals: Floats | None = None,
        faint: float = 0.0,
    ) -> Prober:
        """It takes more paths for an integral below `faint`, which few of them may bear."""

    def work_per_path(
        self, seed: SeedSequence, stop: Event, recording: Recording | None = None
    ) -> float:
        """From a few paths, which reach the step limit sooner than many would."""
        return self.paths(FEW_PATHS, seed, stop, recording).steps * self.step_work(recording)


def with_floor(integrals: Floats) -> Floats:
    """By (entry, span). Pairs must not flood in where the pilot saw next to no slope."""
    return np.maximum(integrals, 0.02 * integrals.mean(axis=1, keepdims=True))


def cheap_paths(path_work: float) -> int:
    """How many take about a hundredth of a second."""
    return int(min(1e7 / max(path_work, 1.0), 16384))
