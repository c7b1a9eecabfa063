"""init(X): the change in the expected output from one more X at the start.

It is a finite change, so every method estimates it alike: by a split-coupled pair, one path from
the initial state and one from that with one more X. The only bias is that of any leaps.
"""

from dataclasses import replace
from functools import lru_cache
from threading import Event

import numpy as np
from numpy.random import SeedSequence
from numpy.typing import NDArray

from sensdask.errors import SimulationError
from sensdask.estimators.partings import counting_firings
from sensdask.estimators.rare import RareChannels, joined, unseen_by
from sensdask.kernels import starts
from sensdask.kernels.numba_support.simd import GROUP
from sensdask.model.dynamics import Dynamics
from sensdask.model.network import Channel, Network, started_species
from sensdask.model.structure import influence, initial_state
from sensdask.simulation.job import JOBS_CACHED, Job
from sensdask.simulation.lowering import Lowered, lower
from sensdask.simulation.runs import PairRun, PathRun, leap_counts, substream
from sensdask.simulation.survey import block_size, rehearse_exactly, work_per_path
from sensdask.stats.comoments import Joint
from sensdask.stats.moments import Moments
from sensdask.stats.tally import Tally
from sensdask.stats.tuning import Tuning
from sensdask.stats.unseen import Unseen
from sensdask.symbolic.derivative import is_linear
from sensdask.symbolic.expr import ZERO, const


def _species(job: Job) -> str:
    return str(started_species(job.thetas[0]))


def with_one_more(job: Job) -> Network:
    state, added = initial_state(job.network), _species(job)
    counts = {name: const(state[name] + (name == added)) for name in job.network.species}
    return replace(job.network, species=counts)


@lru_cache(JOBS_CACHED)
def _lowered(job: Job) -> Lowered:
    """A pair starts one firing apart, so the last channel adds X, and never fires by itself."""
    adding = Channel(job.thetas[0], {_species(job): 1}, ZERO)
    job = replace(job, network=replace(job.network, channels=(*job.network.channels, adding)))
    return lower(job, Dynamics(job.network), list(job.outputs.values()))


def certain(job: Job) -> NDArray[np.bool_]:
    """Where X changes no firing that matters, and adds a fixed amount to the output, if any."""
    added, outputs = _species(job), list(job.outputs.values())
    linear = [is_linear(output, added, job.network.parameters.keys()) for output in outputs]
    return ~influence(with_one_more(job), outputs, [added]) & linear


def _pairs(job: Job, samples: int, seed: SeedSequence, stop: Event) -> PairRun:
    lowered = _lowered(job)
    batches = np.zeros((samples, starts.BATCH_COLUMNS))
    batches[:, starts.FOR_SAMPLE] = np.arange(samples)
    batches[:, starts.COUNT] = batches[:, starts.WEIGHT] = 1.0
    used = np.zeros(3, np.int64)
    used[starts.BATCHES] = samples
    queue = starts.Queue(lowered.path.initial[None], batches, used)
    entries = [(0, len(job.network.channels))]
    pairs = PairRun((lowered, lowered), samples, seed, queue, entries, np.array(job.times))
    pairs.drain(stop, last_call=True)
    return pairs


def _between_pairs(job: Job, seed: SeedSequence, stop: Event) -> dict[str, Unseen]:
    """The channels that hardly ever fire because of the added molecule."""
    counting = counting_firings(job, np.arange(len(job.network.channels)))
    try:
        partings = np.abs(_pairs(counting, 4 * GROUP, seed, stop).sums[0]).mean(axis=-1).max(axis=1)
    except SimulationError:  # sampling will say why, if it meets the same
        return {}
    more = replace(job, network=with_one_more(job), thetas=())
    rare = RareChannels(more, Dynamics(more.network), [], substream(seed, 0), stop)
    return rare.between_pairs(np.ones(1), np.ones((1, 1)), partings[None])


def prepare(job: Job, seed: SeedSequence, stop: Event) -> Tuning:
    lowered = _lowered(job)
    rehearse_exactly(job, lowered.dynamics, lambda exact: _pairs(exact, GROUP, seed, stop))
    work = 3 * work_per_path(lowered, seed, stop)
    size = block_size(job, work, copies=2)
    plain = replace(job, thetas=())
    unseen = unseen_by(plain, [], None, substream(seed, 2), stop)
    # A rare firing may also come of the added molecule: in proportion to the count, say.
    more = unseen_by(replace(plain, network=with_one_more(job)), [], None, substream(seed, 3), stop)
    if routes := more.get("expectation"):
        share = 1 / initial_state(with_one_more(job))[_species(job)]
        unseen["sensitivity"] = Unseen(share * routes.rates, share * routes.effects[:, None])
    unseen = joined(unseen, _between_pairs(job, substream(seed, 4), stop))
    return Tuning(size, certain(job), unseen=unseen, work=work)


def sample(job: Job, tuning: Tuning, samples: int, seed: SeedSequence, stop: Event) -> Tally:
    """A pair ends once its paths meet, so the expectation takes a path of its own."""
    paths = PathRun(_lowered(job), samples, seed).finish(stop)
    pairs = _pairs(job, samples, substream(seed, 2), stop)
    moments = {"sensitivity": Moments.of(pairs.sums), "expectation": Moments.of(paths.outputs)}
    joint = Joint(job.linked, paths.outputs).add(pairs.sums[0])
    return Tally(samples, moments, leap_counts(paths, pairs), joint.comoments)
