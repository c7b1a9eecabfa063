"""How often a channel fires in one path of a pair alone, which a few pairs show by its rate."""

from collections.abc import Sequence
from dataclasses import replace
from threading import Event

import numpy as np
from numpy.random import SeedSequence

from sensdask.errors import SimulationError
from sensdask.model.dynamics import Dynamics
from sensdask.simulation.job import Job
from sensdask.simulation.lowering import Entry
from sensdask.simulation.probes import Prober
from sensdask.stats.moments import Floats
from sensdask.symbolic.algebra import mul
from sensdask.symbolic.expr import TIME, ZERO, symbol
from sensdask.symbolic.tape import IntList

_PATHS = 32
_PAIRS, _PAIRS_OF_ONE = 128, (4, 32)  # in all, and the fewest and most for one entry
LONGEST_PAIR = 100  # in paths


def counting_firings(job: Job, channels: IntList) -> Job:
    """The job whose outputs are those channels' rates, integrated over time.

    Paths integrate only along exact steps, and no formula in time. There the last rate stands in.
    """
    network, dynamics, exact = job.network, Dynamics(job.network), job.scheme is None
    rates = {f"{k}@firings": dynamics.rate(k, False) for k in channels.tolist()}
    integrands = {name: rate for name, rate in rates.items() if exact and not rate.uses_time}
    network = replace(
        network,
        variables={**dict.fromkeys(integrands, ZERO), **network.variables},
        integrands={**integrands, **network.integrands},
    )
    outputs = {n: symbol(n) if n in integrands else mul(rate, TIME) for n, rate in rates.items()}
    return replace(job, network=network, outputs=outputs)


def count_partings(
    job: Job,
    entries: Sequence[Entry],
    channels: IntList,
    steps: float,
    seed: SeedSequence,
    stop: Event,
) -> Floats:
    """By (entry, channel), per pair of the entry. A path has about `steps`."""
    counting, goals = counting_firings(job, channels), np.array(job.times)
    pairs = np.full((len(entries), 1), np.clip(_PAIRS / len(entries), *_PAIRS_OF_ONE))
    limit = min(int(LONGEST_PAIR * (steps + 1000)), job.max_steps)
    try:
        prober = Prober(counting, Dynamics(counting.network), entries, goals, _PATHS, seed, stop)
        found = prober.probe(np.zeros(len(goals), int), pairs, limit)
    except SimulationError:  # sampling will say why, if it meets the same
        return np.zeros((len(entries), len(channels)))
    # The mean size of those that are not 0, without letting signs cancel.
    total = np.sqrt(found.squares[:, 0] * found.nonzero[:, 0]).max(axis=-1)
    return total / np.maximum(found.pairs, 1.0)
