"""Runs of paths and of pairs: their memory, and the loops that keep the kernels going."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from threading import Event
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sensdask.kernels import lanes, starts
from sensdask.kernels.controls import Control
from sensdask.kernels.numba_support.simd import GROUP
from sensdask.kernels.pairs import Pairing, advance_pairs
from sensdask.kernels.paths import Course, advance_paths
from sensdask.kernels.random import new_stream
from sensdask.kernels.starts import Queue, Starts
from sensdask.simulation.faults import check_outputs, raise_fault
from sensdask.simulation.job import Stopped
from sensdask.simulation.lowering import Lowered
from sensdask.stats.moments import Floats
from sensdask.symbolic.tape import IntList

_WORK_PER_CALL = 1e7  # then a kernel returns, so that a run can be stopped
_QUEUED_STARTS = 8192
_QUEUED_VALUES = 2**18


def substream(seed: np.random.SeedSequence, number: int) -> np.random.SeedSequence:
    """Unlike `spawn`, this leaves the seed as it was."""
    return np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, number))


def _iterations(work_per_iteration: float, max_steps: int) -> int:
    """The step limit is enforced between calls, so it too keeps them short."""
    return max(1, int(min(_WORK_PER_CALL / work_per_iteration, max_steps / 8)))


class PathRun:
    """`samples` paths, which stop at the job's times and at any further `goals`.

    With a `placement` they measure slopes or queue starts, at a `constants` per entry and goal.
    """

    def __init__(
        self,
        lowered: Lowered,
        samples: int,
        seed: np.random.SeedSequence,
        *,
        placement: int = starts.NOWHERE,
        constants: ArrayLike = 1.0,
        goals: Floats | None = None,
    ) -> None:
        times, entries = lowered.job.times, len(lowered.entries)
        width = min(lowered.lanes(), -(-samples // GROUP) * GROUP)
        self.lowered, self.path = lowered, lowered.new_path(width)
        self.goals = np.array(times if goals is None else goals, float)
        self.status = np.zeros(lanes.STATUS_SIZE, np.int64)
        self.outputs = np.zeros((len(self.path.outputs.scale), len(times), samples))
        columns = lowered.scores.end_row - lowered.scores.first_row
        self.records = np.empty((samples, len(self.goals), columns))
        self.totals = np.zeros((entries, len(self.goals)))
        placement = placement if entries else starts.NOWHERE
        self.queue = _new_queue(lowered, width if placement >= starts.THINNED else 0)
        course = Course(
            samples=samples,
            lanes=width,
            max_steps=lowered.job.max_steps,
            times=len(times),
            goals=self.goals,
            slot=_slots(self.goals, times),
            keys=substream(seed, 0).generate_state(1, np.uint64).view(float),
            recorded=self.outputs.reshape(-1, samples),
        )
        placing = Starts(
            placement=placement,
            slopes=lowered.slopes,
            constants=np.broadcast_to(np.asarray(constants, float), self.totals.shape).copy(),
            totals=self.totals,
            density_row=lowered.layout["density"],
            countdown_row=lowered.layout["countdown"],
            look_row=lowered.layout["look"],
            most_per_step=lowered.job.max_steps,
            queue=self.queue,
        )
        scores = lowered.scores._replace(
            recorded=self.records.reshape(samples * len(self.goals), columns)
        )
        stream = new_stream(substream(seed, 1))
        self._kernel = advance_paths.bind(self.path, course, placing, scores, stream, self.status)
        extra_work = 0.5 * (entries + len(scores.row))
        self._iterations = _iterations(width * (lowered.step_work + extra_work), course.max_steps)

    def advance(self, stop: Event) -> bool:
        """Go on for a moment, or until the queue is full. True once all paths have ended."""
        if stop.is_set():
            raise Stopped
        finished: bool = self._kernel(self._iterations)
        if self.status[lanes.FAULT]:
            raise_fault(self.status, [(self.lowered, self.path)])
        if finished:
            check_outputs(self.lowered.job, self.outputs)
        return finished

    def finish(self, stop: Event) -> "PathRun":
        while not self.advance(stop):
            pass
        return self

    @cached_property
    def scores(self) -> Floats:
        """Of finished paths that are not counted, by (theta, goal, sample)."""
        return np.ascontiguousarray(self.records.T).cumsum(axis=1)

    @property
    def steps_per_path(self) -> float:
        return float(self.status[lanes.STEPS] / self.outputs.shape[-1])


def _slots(goals: Floats, times: Sequence[float]) -> IntList:
    slot = {time: n for n, time in enumerate(times)}
    return np.array([slot.get(goal, -1) for goal in goals], np.int64)


def _new_queue(lowered: Lowered, width: int) -> Queue:
    states = len(lowered.state_names)
    spare = min(_QUEUED_STARTS, _QUEUED_VALUES // max(states, 1)) if width else 0
    return Queue(
        states=np.empty((spare + width, states)),
        batches=np.empty((spare + width * len(lowered.entries), starts.BATCH_COLUMNS)),
        used=np.zeros(3, np.int64),
    )


class PairRun:
    """The split-coupled pairs that a queue asks for, summed by (theta, output, time, sample).

    `entries` gives each entry's theta and channel, and `goals` the ends of the queue's intervals.
    `control_weights` are by (theta, goal, output, time, species), or have one theta for all. With
    `stages`, which give each interval a number, the first axis of the sums is (stage and theta).
    """

    def __init__(
        self,
        sides: tuple[Lowered, Lowered],
        samples: int,
        seed: np.random.SeedSequence,
        queue: Queue,
        entries: Sequence[tuple[int, int]],
        goals: Floats,
        *,
        control_weights: Floats | None = None,
        importance: ArrayLike = 0.0,
        stages: ArrayLike = 0,
    ) -> None:
        lowered = sides[0]
        job, width = lowered.job, lowered.lanes(paths=2)
        self.queue, self.sides = queue, [(side, side.new_path(width)) for side in sides]
        self.status = np.zeros(lanes.STATUS_SIZE, np.int64)
        cells = (len(job.outputs), len(job.times))
        first_account = len(job.thetas) * np.broadcast_to(stages, len(goals))
        self.sums = np.zeros((first_account.max() + len(job.thetas), *cells, samples))
        self.steps = np.zeros((len(entries), len(goals)))
        spreads = np.zeros((2, len(entries), len(goals) * len(job.times)))
        self.spread, self.controlled_spread = spreads.reshape(2, *self.steps.shape, len(job.times))
        species, controlled = len(job.network.species), control_weights is not None
        self.controls = np.zeros(self.sums.shape if controlled else (0, samples))
        self.widest = np.zeros(self.sums.shape[:-1])
        theta, channel = np.array(entries, np.int64).reshape(-1, 2).T.copy()
        tables = 1 if control_weights is None else len(control_weights)
        control = Control(
            weights=np.empty((0, 0))
            if control_weights is None
            else np.ascontiguousarray(control_weights).reshape(-1, species),
            first_period=theta % tables * len(goals),
            foretold_row=lowered.layout["control"],
            total_row=lowered.layout["control"] + species,
            sums=self.controls.reshape(-1, samples),
            spread=spreads[1],
            widest=self.widest.reshape(-1),
        )
        stops = goals if controlled else np.array(job.times, float)
        silent = {*job.network.species, *job.network.variables} - lowered.dynamics.watched()
        silent = silent.difference(*(output.symbols for output in job.outputs.values()))
        telling = [n for n, name in enumerate(lowered.state_names) if name not in silent]
        pairing = Pairing(
            lanes=width,
            max_steps=job.max_steps,
            times=len(job.times),
            goals=stops,
            slot=_slots(stops, job.times),
            first_goal=np.searchsorted(stops, goals).astype(np.int64),
            channel=channel,
            account=theta[:, None] + first_account,
            can_meet=sides[0] is sides[1],
            telling_rows=lanes.STATE + np.array(telling, np.int64),
            tag_row=lowered.layout["tag"],
            sums=self.sums.reshape(-1, samples),
            importance=np.broadcast_to(np.asarray(importance, float), cells).flatten(),
            spread=spreads[0],
            steps=self.steps,
            control=control,
        )
        paths = [path for _, path in self.sides]
        self._kernel = advance_pairs.bind(*paths, pairing, queue, new_stream(seed), self.status)
        self._iterations = _iterations(2 * width * lowered.step_work, job.max_steps)

    def drain(self, stop: Event, last_call: bool) -> None:
        """Empty the queue. Only the last call waits for the pairs that are still on their way."""
        finished = False
        while not finished:
            if stop.is_set():
                raise Stopped
            finished = self._kernel(last_call, self._iterations)
            if self.status[lanes.FAULT]:
                raise_fault(self.status, self.sides)
        self.queue.used[:] = 0
        if last_call:
            check_outputs(self.sides[0][0].job, self.sums.swapaxes(0, 1))


def run_with_pairs(
    paths: PathRun, auxiliary: Lowered, seed: np.random.SeedSequence, stop: Event, **options: Any
) -> PairRun:
    """Run the main paths to their end, and in turn the pairs that they queue."""
    entries = [(entry.theta, entry.channel) for entry in paths.lowered.entries]
    samples, sides = paths.outputs.shape[-1], (auxiliary, auxiliary)
    pairs = PairRun(sides, samples, seed, paths.queue, entries, paths.goals, **options)
    finished = False
    while not finished:
        finished = paths.advance(stop)
        pairs.drain(stop, last_call=finished)
    return pairs


def leap_counts(*runs: PathRun | PairRun) -> dict[str, float]:
    """All leaps and paths, and those that were clamped, as sums for a tally."""
    sums: Counter[str] = Counter()
    for run in runs:
        is_auxiliary = isinstance(run, PairRun) and run.sides[0][0] is run.sides[1][0]
        paths = "auxiliaries" if is_auxiliary else "paths"
        sums["leaps"] += run.status[lanes.LEAPS]
        sums["clamped_leaps"] += run.status[lanes.CLAMPED_LEAPS]
        sums[paths] += run.status[lanes.STARTED]
        sums[f"clamped_{paths}"] += run.status[lanes.CLAMPED_PATHS]
    return {name: float(total) for name, total in sums.items()}
