"""Runs of paths and of pairs: their memory, and the loops that keep the kernels going."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property
from threading import Event

import numpy as np
from numpy.typing import ArrayLike

from sensdask.errors import SimulationError, ThetaError
from sensdask.kernels import lanes, starts
from sensdask.kernels.numba_support.simd import GROUP
from sensdask.kernels.pairs import ADVANCE_PAIRS, TAG_ENTRY, Pairing
from sensdask.kernels.paths import ADVANCE_PATHS, Course
from sensdask.kernels.random import new_stream
from sensdask.kernels.starts import Queue, Starts
from sensdask.simulation.faults import check_outputs, raise_fault
from sensdask.simulation.job import Stopped
from sensdask.simulation.lowering import Lowered
from sensdask.stats.moments import Floats
from sensdask.symbolic.tape import IntGrid, IntList

_WORK_PER_CALL = 1e7  # then a kernel returns, so that a run can be stopped
LEAST_CONSTANT = 1e-200  # any positive C is unbiased, and slope / C must not overflow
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

    With a `placement` they measure slopes or queue starts, with `constants` by entry and goal.
    `origins`, by (sample, state row), take the place of the initial state.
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
        origins: Floats | None = None,
    ) -> None:
        times, entries = lowered.job.times, len(lowered.entries)
        width = min(lowered.lanes(), -(-samples // GROUP) * GROUP)
        self.lowered, self.path = lowered, lowered.new_path(width)
        # Only a sample of IPA must stop at a burst that leaps cannot resolve; a probe may miss it.
        leaping = self.path.leaping._replace(integrates=placement == starts.THINNED)
        self.path = self.path._replace(leaping=leaping)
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
            origins=np.array(self.path.initial if origins is None else origins, order="C", ndmin=2),
            keys=substream(seed, 0).generate_state(1, np.uint64).view(float),
            recorded=self.outputs.reshape(-1, samples),
        )
        placing = Starts(
            placement=placement,
            slopes=lowered.slopes,
            constants=np.maximum(
                np.broadcast_to(constants, self.totals.shape), LEAST_CONSTANT
            ).copy(),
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
        kernel = ADVANCE_PATHS[lanes.family_of(self.path)]
        self._kernel = kernel.bind(self.path, course, placing, scores, stream, self.status)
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
    A probe gives `accounts` by (entry, interval), and gets the `powers` and `steps` of each.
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
        accounts: IntGrid | None = None,
    ) -> None:
        lowered = sides[0]
        job, width = lowered.job, lowered.lanes(paths=2)
        self.queue, self.sides = queue, [(side, side.new_path(width)) for side in sides]
        self.status = np.zeros(lanes.STATUS_SIZE, np.int64)
        cells = (len(job.outputs), len(job.times))
        self.sums = np.zeros((len(job.thetas), *cells, samples))
        accounts = np.empty((0, 0), np.int64) if accounts is None else accounts
        self.steps = np.zeros(accounts.max(initial=-1) + 1)
        self.powers = np.zeros((len(self.steps), *cells, 3))
        self._thetas, channel = np.array(entries, np.int64).reshape(-1, 2).T.copy()
        stops = np.array(job.times, float)
        pairing = Pairing(
            lanes=width,
            max_steps=job.max_steps,
            goals=stops,
            first_goal=np.searchsorted(stops, goals).astype(np.int64),
            channel=channel,
            theta=self._thetas,
            can_meet=sides[0] is sides[1],
            telling_rows=lowered.meeting[0],
            keeps_gap=lowered.meeting[1],
            tag_row=lowered.layout["tag"],
            sums=self.sums.reshape(-1, samples),
            account=accounts,
            powers=self.powers.reshape(-1, 3),
            steps=self.steps,
        )
        paths = [path for _, path in self.sides]
        kernel = ADVANCE_PAIRS[lanes.family_of(paths[0])]
        self._kernel = kernel.bind(*paths, pairing, queue, new_stream(seed), self.status)
        self._iterations = _iterations(2 * width * lowered.step_work, job.max_steps)

    def drain(self, stop: Event, last_call: bool) -> None:
        """Empty the queue. Only the last call waits for the pairs that are still on their way."""
        finished = False
        while not finished:
            if stop.is_set():
                raise Stopped
            finished = self._kernel(last_call, self._iterations)
            if self.status[lanes.FAULT]:
                self._raise_fault()
        self.queue.used[:] = 0
        if last_call:
            check_outputs(self.sides[0][0].job, self.sums.swapaxes(0, 1))

    def _raise_fault(self) -> None:
        """An auxiliary path is there for one theta, and the others can do without it."""
        lowered, path = self.sides[0]
        try:
            raise_fault(self.status, self.sides)
        except SimulationError as error:
            if len(lowered.job.thetas) < 2:
                raise
            entry = path.rows[lowered.layout["tag"] + TAG_ENTRY, self.status[lanes.FAULT_LANE]]
            raise ThetaError(str(error), [lowered.job.thetas[self._thetas[int(entry)]]]) from None


def run_with_pairs(
    paths: PathRun,
    auxiliary: Lowered,
    seed: np.random.SeedSequence,
    stop: Event,
    accounts: IntGrid | None = None,
    screen: Callable[[Queue], None] | None = None,
) -> PairRun:
    """Run the main paths to their end, and in turn the pairs that they queue and `screen` keeps."""
    entries = [(entry.theta, entry.channel) for entry in paths.lowered.entries]
    samples, sides = paths.outputs.shape[-1], (auxiliary, auxiliary)
    pairs = PairRun(sides, samples, seed, paths.queue, entries, paths.goals, accounts=accounts)
    finished = False
    while not finished:
        finished = paths.advance(stop)
        if screen:
            screen(paths.queue)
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
