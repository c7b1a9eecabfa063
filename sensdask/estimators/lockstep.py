"""What `multilevel` and implicit leaps share: where pairs start, and what a run may miss."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from threading import Event

import numpy as np
from numpy.random import Generator, SeedSequence
from numpy.typing import NDArray

from sensdask.estimators import initial_count
from sensdask.estimators.ipa import slope_entries
from sensdask.estimators.outputs import Outputs
from sensdask.estimators.rare import RARE
from sensdask.model.dynamics import Dynamics
from sensdask.model.network import started_species
from sensdask.model.responses import alters_effect
from sensdask.model.structure import influence, initial_state
from sensdask.simulation.job import Job
from sensdask.simulation.lockstep.bundle import Bundle, Starts
from sensdask.simulation.lockstep.chain import Chain
from sensdask.simulation.lockstep.grid import TimeGrid
from sensdask.simulation.lowering import lower
from sensdask.simulation.survey import rehearse_exactly, work_per_path
from sensdask.stats.moments import Floats
from sensdask.stats.unseen import Unseen

_PERIODS = 16
_PILOT_SAMPLES, _PILOT_PAIRS = 64, 32
_EVEN_SHARE = 0.2  # of the pairs, which go where the pilot may have seen too little
_FAR = 3.0  # standard deviations of an output
_VALUES_AT_ONCE = 2**20
_COLUMNS_AT_ONCE = 2**14  # with more, NumPy's arrays outgrow the cache

Walk = Callable[[Starts], Bundle]


@dataclass(frozen=True)
class Problem:
    job: Job
    chain: Chain
    outputs: Outputs
    added: str | None  # the X of a theta init(X)

    @classmethod
    def of(cls, job: Job, who: str, whole_counts: bool) -> "Problem":
        dynamics = Dynamics(job.network)
        added = started_species(job.thetas[0]) if job.thetas else None
        outputs = Outputs.of(replace(job, thetas=()) if added else job)
        entries = [] if added else slope_entries(job, dynamics, outputs)
        if added:
            everywhere = np.ones((1, outputs.count), bool)
            outputs = replace(outputs, influenced=everywhere, certain=initial_count.certain(job))
        chain = Chain(job, dynamics, outputs.recorded, entries, who, whole_counts)
        return cls(job, chain, outputs, added)

    def rehearse(self, seed: SeedSequence, stop: Event) -> None:
        outputs = list(self.job.outputs.values())

        def run(job: Job) -> float:
            return work_per_path(lower(job, self.chain.dynamics, outputs), seed, stop)

        rehearse_exactly(self.job.with_settings(scheme="euler"), self.chain.dynamics, run)

    def starts(
        self, grid: TimeGrid, mass: Floats, samples: int, pairs: int, rng: Generator
    ) -> Starts:
        if self.added:
            return Starts.at_once(samples, pairs)
        return Starts.drawn(mass, period_edges(grid), samples, pairs, rng)

    def completed(
        self, terms: Floats, recorded: Floats, borne_out: NDArray[np.bool_] | bool
    ) -> tuple[Floats, NDArray[np.bool_]]:
        """Samples from the paths' terms, which are overwritten, and where those are evidence."""
        terms[~self.outputs.influenced] = 0.0
        evidence = (terms != 0) & borne_out | ~self.outputs.influenced[..., None, None]
        for row, cell in enumerate(self.outputs.direct_cells, self.outputs.count):
            terms[cell] += recorded[row]
        return terms, evidence

    def batches(self, samples: int, pairs: int, extra_values: int = 0) -> list[int]:
        """Sizes that add up to `samples`, of which each fits in memory."""
        job, chain = self.job, self.chain
        cells = len(job.outputs) * len(job.times)
        per_column = len(chain.names) + chain.channels + cells + extra_values
        per_sample = (1 + 2 * pairs) * per_column + len(job.thetas) * (cells + chain.channels)
        most = max(min(_VALUES_AT_ONCE // per_sample, _COLUMNS_AT_ONCE // (1 + 2 * pairs)), 1)
        count = -(-samples // most)
        return [(samples + n) // count for n in range(count)]


def period_edges(grid: TimeGrid) -> Floats:
    """In steps. Periods get shorter before an observation, since only there do fast modes count."""
    ends = np.array(list(grid.slot_after)) + 1
    ahead = np.r_[0, 3 ** np.arange(np.log(max(grid.steps / _PERIODS, 2)) / np.log(3))]
    even = np.linspace(0, grid.steps, _PERIODS + 1).round()
    return np.unique(np.r_[even, np.maximum(ends[:, None] - ahead, 0).ravel()])


def placement(problem: Problem, grid: TimeGrid, walk: Walk, rng: Generator) -> Floats:
    """The share of pairs by (channel, period), for the least variance at a given cost.

    It follows the slope times the effect of a firing. In growth, the slope alone would put nearly
    all pairs at the end, where they matter no more than at the start.
    """
    edges, chain = period_edges(grid), problem.chain
    even = np.zeros((chain.channels, len(edges) - 1))
    even[[entry.channel for entry in chain.entries]] = np.diff(edges) + grid.steps / len(edges) / 2
    if not even.any():
        return even
    even /= even.sum()
    samples = min(max(int(np.count_nonzero(even)) // 2, _PILOT_SAMPLES), 4 * _PILOT_SAMPLES)
    bundle = walk(Starts.drawn(even, edges, samples, _PILOT_PAIRS, rng))
    bins = bundle.starts.channel * even.shape[1] + bundle.starts.period
    visits, need = np.maximum(np.bincount(bins, minlength=even.size), 1), np.zeros(even.size)
    for weights in bundle.weights:
        for differences in bundle.differences.reshape(-1, len(bins)):
            squares = np.bincount(bins, (weights * differences) ** 2, even.size)
            sizes = even.ravel() * np.sqrt(squares / visits)
            need += (sizes / (sizes.sum() or 1.0)) ** 2
    best = np.sqrt(need.reshape(even.shape) / (1.25 - edges[:-1] / grid.steps))
    return _EVEN_SHARE * even + (1 - _EVEN_SHARE) * best / (best.sum() or 1.0)


def unseen_routes(
    problem: Problem, grid: TimeGrid, firings: Floats, walk: Walk, rng: Generator
) -> dict[str, Unseen]:
    """For a tuning, as in `rare`. `firings` are those expected by (channel, step)."""
    job, totals = problem.job, firings.sum(axis=1)
    rare = np.flatnonzero((totals > 0) & (totals < RARE))
    if not len(rare):
        return {}
    edges = period_edges(grid)
    mass = np.zeros((len(totals), len(edges) - 1))
    mass[rare] = np.add.reduceat(firings[rare], edges[:-1].astype(int), 1) / totals[rare, None]
    bundle = walk(Starts.drawn(mass, edges, _PILOT_SAMPLES, min(len(rare), _PILOT_PAIRS), rng))
    parts = (
        np.nan_to_num(bundle.recorded_differences, posinf=0, neginf=0)
        * bundle.rate_weights
        / _PILOT_SAMPLES
    )
    own = [parts[..., bundle.starts.channel == k] for k in rare]
    effects = np.array([np.abs(x.sum(axis=-1)) + np.sqrt((x * x).sum(axis=-1)) for x in own])
    effects, in_direct_terms = np.split(effects, [problem.outputs.count], axis=1)
    found = {"expectation": Unseen.of(totals[rare], effects)}
    if problem.added:
        share = 1 / (initial_state(job.network)[problem.added] + 1)
        found["sensitivity"] = Unseen.of(share * totals[rare], share * effects[:, None])
    elif job.thetas:  # theta may move a rare channel's rate through the counts: in proportion, say
        laws = [job.network.channels[k].propensity for k in rare]
        sizes = np.abs([float(job.network.parameters[theta]) or np.inf for theta in job.thetas])
        through = influence(job.network, laws, job.thetas).T / sizes
        missed = through[..., None, None] * effects[:, None]
        # It may change what the firing does, which matters if that stands out from the noise.
        spread = bundle.outputs[: problem.outputs.count].std(axis=-1)
        far = np.where(effects > _FAR * spread * totals[rare, None, None], effects, 0.0)
        outputs = list(job.outputs.values())
        alters = alters_effect(problem.chain.dynamics, rare.tolist(), outputs, job.thetas)
        sizes[np.isinf(sizes)] = 1 / job.times[-1]
        missed += (alters / sizes[:, None])[..., None] * far[:, None]
        for row, (theta, output) in enumerate(problem.outputs.direct_cells):
            missed[:, theta, output] += in_direct_terms[:, row]
        found["sensitivity"] = Unseen.of(totals[rare], missed)
    return found
