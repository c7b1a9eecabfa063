"""What runs on a worker: a job's pilot, and spans of its blocks."""

import pickle
import time
from dataclasses import dataclass, replace

import numpy as np
from distributed import Reschedule

from sensdask.errors import SensdaskError
from sensdask.estimators import registry
from sensdask.execution.compile_news import tell_clients
from sensdask.execution.cursor import TASK_SECONDS
from sensdask.execution.dask_support import Unwanted
from sensdask.kernels.numba_support import compiling
from sensdask.simulation.job import Job, Stopped
from sensdask.stats.tally import Stack
from sensdask.stats.tuning import Tuning

_PILOT_STREAM, _BLOCK_STREAM = 0, 1

compiling.listeners.append(tell_clients)


@dataclass(frozen=True)
class Pilot:
    """A pilot's result. Sample tasks read the job from it, so a job is sent out only once."""

    job: Job
    entropy: tuple[int, int]
    tuning: Tuning | None
    error: SensdaskError | None = None


@dataclass(frozen=True)
class Blocks:
    """A tally per block, so that the order of merging never depends on the size of tasks."""

    tallies: Stack
    error: SensdaskError | None = None  # of the block after the last tally


def run_pilot(order: bytes) -> Pilot:
    """Complete a pickled Pilot whose tuning may be missing."""
    return _tuned(pickle.loads(order))


def _tuned(pilot: Pilot) -> Pilot:
    job, entropy = pilot.job, pilot.entropy
    if pilot.tuning is not None:
        return pilot
    try:
        stream = _stream(entropy, _PILOT_STREAM, job.stage)
        return Pilot(job, entropy, registry.prepare(job, stream, Unwanted()))
    except Stopped:
        raise Reschedule from None  # Dask runs it elsewhere, if it is still wanted
    except SensdaskError as error:
        return Pilot(job, entropy, None, _bare(error))


def run_blocks(pilot: Pilot, first: int, samples: int, drawn: int = 0) -> Blocks:
    """Draw `samples` from block `first` on."""
    if pilot.tuning is None:
        return Blocks(Stack.of([]), pilot.error)
    size = pilot.tuning.block_size
    stop = Unwanted()
    tallies = []
    try:
        for block, start in enumerate(range(0, samples, size), first):
            if stop.is_set():
                raise Stopped
            stream = _stream(pilot.entropy, _BLOCK_STREAM, block)
            tuning = replace(pilot.tuning, drawn=drawn + start)
            tallies.append(
                registry.sample(pilot.job, tuning, min(size, samples - start), stream, stop)
            )
    except Stopped:
        raise Reschedule from None
    except SensdaskError as error:
        return Blocks(Stack.of(tallies), _bare(error))
    return Blocks(Stack.of(tallies))


def run_small_jobs(orders: bytes, samples: int) -> list[tuple[Tuning | None, Blocks]]:
    """The pilot and first block of pickled Pilots, for as many as fit into a task's time."""
    deadline = time.monotonic() + TASK_SECONDS
    outcomes = []
    for order in pickle.loads(orders):
        pilot = _tuned(order)
        first_block = min(samples, pilot.tuning.block_size) if pilot.tuning else 0
        outcomes.append((pilot.tuning, run_blocks(pilot, 0, first_block)))
        if time.monotonic() > deadline:
            break
    return outcomes


def _bare(error: SensdaskError) -> SensdaskError:
    """Without the frames, which hold whole blocks of samples."""
    error.__context__ = None
    return error.with_traceback(None)


def _stream(entropy: tuple[int, int], kind: int, index: int) -> np.random.SeedSequence:
    seed, identity = entropy
    words = [identity >> shift & 0xFFFFFFFF for shift in range(0, 128, 32)]
    return np.random.SeedSequence(seed, spawn_key=(*words, kind, index))
