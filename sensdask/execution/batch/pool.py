"""Keep as many batch jobs as the run can use: submit, replace and release them."""

import math
import re
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from sensdask.errors import ClusterError
from sensdask.execution.batch.systems import BatchSystem, Listed

STEP_SECONDS = 0.5
# Looks at the queue, and new tries after a failure, slow down from the first to the second.
SHORTEST_PAUSE, LONGEST_PAUSE = 1.0, 30.0
FAILED_STARTS = 3
REFUSAL_SECONDS = 300.0  # outlasts a restart of the batch system
LOST_SECONDS = 60.0  # outlasts a restart of the worker by its nanny
SURPLUS_SECONDS = 60.0  # a place in the queue is not given up for a short lull
# Slurm calls any breach of a partition's limits PartitionConfig until its scheduler has had a look,
# by default within a minute.
VAGUE_REASON_SECONDS = 65.0
# Not PartitionNodeLimit, which Slurm also says while nodes are down or drained.
_IMPOSSIBLE = r"^Partition(Config|TimeLimit)$|^BadConstraints$|Max\w+PerJob"


class Jobs(Protocol):
    """How to start a job that runs workers, and learn why it failed."""

    system: BatchSystem
    threads: int

    def submit(self, name: str) -> str: ...
    def explain_refusal(self, refusal: ClusterError) -> str: ...
    def explain_failed_start(self, job_id: str) -> str: ...


@dataclass
class _BatchJob:
    id: str
    listed: Listed
    submitted_at: float
    worker_seen_at: float | None = None
    times_unlisted: int = 0


class JobPool:
    """Up to `limit` jobs, tended by `step`.

    `busy_jobs` maps the name of each job that has a worker to whether it has tasks, and `retire`
    moves the data off a job's workers. `error` is set once waiting would not help.
    """

    def __init__(
        self,
        jobs: Jobs,
        limit: int,
        busy_jobs: Callable[[], dict[str, bool]],
        retire: Callable[[str], None],
        say: Callable[[str], None],
    ) -> None:
        self.error: ClusterError | None = None
        self._jobs, self._limit, self._say = jobs, limit, say
        self._busy_jobs, self._retire = busy_jobs, retire
        self._held: dict[str, _BatchJob] = {}
        self._connected: set[str] = set()
        self._ever_connected = False
        self._target = 1
        self._submitted = 0
        self._failed_starts = 0
        self._refused_since: float | None = None
        self._submit_at = self._look_at = self._changed_at = self._needed_at = -math.inf
        self._closing, self._released = threading.Event(), threading.Event()

    def start(self) -> None:
        """Submit the first job, and go on tending the pool in a thread."""
        threading.Thread(target=self._tend, name="sensdask-jobs", daemon=True).start()
        while not (self._submitted or self._released.wait(0.02)):
            pass

    def close(self) -> None:
        """Release every job. The pool's thread does that, where Ctrl-C cannot interrupt it."""
        self._closing.set()
        try:
            self._released.wait()
        except KeyboardInterrupt:
            self._released.wait(5)  # a second Ctrl-C should not leave jobs behind
            raise

    def want(self, tasks: int) -> None:
        self._target = max(1, min(self._limit, math.ceil(tasks / self._jobs.threads)))

    def waiting(self) -> str:
        listed = [job.listed for job in list(self._held.values())]
        if not listed:
            return "submitting jobs" if self._refused_since is None else "waiting to submit again"
        if running := sum(job.running for job in listed):
            return f"waiting for workers to start: {_count(running)}"
        reasons = ", ".join(sorted({job.reason for job in listed if job.reason}))
        return f"waiting in the queue: {_count(len(listed))}" + (f" ({reasons})" if reasons else "")

    def step(self, now: float) -> None:
        """Bring the jobs one step nearer to what is wanted. `now` is a monotonic time."""
        busy = self._busy_jobs()
        for name, job in self._held.items():
            if name in busy:
                if job.worker_seen_at is None:
                    self._failed_starts, self._ever_connected = 0, True
                job.worker_seen_at, job.listed, job.times_unlisted = now, Listed(running=True), 0
        if self._connected - busy.keys():
            self._changed_at = self._look_at = now
        self._connected = set(busy)
        if self._held.keys() - busy.keys() and now >= self._look_at:
            self._look_at = now + _pause((now - self._changed_at) / 10)
            self._drop_ended(busy, now)
        if len(self._held) <= self._target:
            self._needed_at = now
        elif now - self._needed_at > SURPLUS_SECONDS:
            self._drop_surplus(busy)
        while len(self._held) < self._target and now >= self._submit_at:
            if self._closing.is_set():
                return
            self._submit(now)

    def _tend(self) -> None:
        try:
            while not self._closing.is_set():
                self.step(time.monotonic())
                self._closing.wait(STEP_SECONDS)
        except ClusterError as error:
            self.error = error
        except Exception as error:  # or the run would wait for ever for jobs that no one submits
            self.error = ClusterError(f"Cannot manage the batch jobs any longer: {error!r}")
            self.error.__cause__ = error
        try:
            self._release()
        finally:
            self._released.set()

    def _submit(self, now: float) -> None:
        name = f"job{self._submitted}"
        try:
            job_id = self._jobs.submit(name)
        except ClusterError as refusal:
            self._refused(refusal, now)
            return
        self._held[name] = _BatchJob(job_id, Listed(running=False), now)
        self._submitted += 1
        self._refused_since = None
        self._changed_at, self._look_at = now, min(self._look_at, now + SHORTEST_PAUSE)

    def _refused(self, refusal: ClusterError, now: float) -> None:
        """The first job's refusal is a bad setting. Later ones may be a quota, or may pass."""
        first = self._refused_since is None
        if self._refused_since is None or self._held:
            self._refused_since = now
        if not self._submitted or now - self._refused_since > REFUSAL_SECONDS:
            raise ClusterError(self._jobs.explain_refusal(refusal)) from refusal
        if first:
            self._say(f"{refusal}\nGoing on with {_count(len(self._held))}, and trying again.")
        self._submit_at = now + LONGEST_PAUSE

    def _drop_ended(self, busy: dict[str, bool], now: float) -> None:
        queue = self._jobs.system.queue([job.id for job in self._held.values()])
        ended = {}
        for name, job in self._held.items():
            if name in busy:
                continue
            if queue is not None:
                job.listed = queue.get(job.id, job.listed)
                job.times_unlisted = 0 if job.id in queue else job.times_unlisted + 1
            lost = job.worker_seen_at is not None and now - job.worker_seen_at > LOST_SECONDS
            # Twice, because a listing may lag behind a submission.
            if job.times_unlisted >= 2 or lost:
                ended[name] = job
        self._drop(list(ended))
        self._check_requests(now)
        failed = [job for job in ended.values() if job.worker_seen_at is None]
        if not failed:
            return
        # Jobs that fail together count once: one bad node can swallow many.
        self._failed_starts += 1
        explanation = self._jobs.explain_failed_start(failed[-1].id)
        if self._failed_starts >= FAILED_STARTS and not busy:
            raise ClusterError(
                f"Batch jobs keep ending before their workers connect. {explanation}"
            )
        if self._failed_starts == 1:
            self._say(f"Job {failed[-1].id} ended before its worker connected; submitting another.")
        self._submit_at = now + _pause(2.0 ** min(self._failed_starts - 1, 10) * SHORTEST_PAUSE)

    def _check_requests(self, now: float) -> None:
        """Slurm accepts some jobs that can never run. Once one has run, the request is sound."""
        for job in self._held.values():
            is_new = now - job.submitted_at < VAGUE_REASON_SECONDS
            if is_new and job.listed.reason == "PartitionConfig":
                continue
            if not self._ever_connected and re.search(_IMPOSSIBLE, job.listed.reason):
                refusal = ClusterError(f"Job {job.id} can never start: {job.listed.reason}.")
                raise ClusterError(self._jobs.explain_refusal(refusal))

    def _drop_surplus(self, busy: dict[str, bool]) -> None:
        queued = [name for name in reversed(self._held) if name not in busy]
        idle = [name for name in self._held if name in busy and not busy[name]]
        surplus = (queued + idle)[: len(self._held) - self._target]
        for name in surplus:
            self._retire(name)
        self._drop(surplus)

    def _drop(self, names: list[str]) -> None:
        self._jobs.system.cancel([self._held.pop(name).id for name in names])

    def _release(self) -> None:
        system, ids = self._jobs.system, [job.id for job in self._held.values()]
        self._held = {}
        if system.cancel(ids):
            return
        queue = system.queue(ids)
        if left := [job_id for job_id in ids if queue is None or job_id in queue]:
            commands = "; ".join(map(" ".join, system.cancel_commands(left)))
            self._say(f"Could not release all jobs. Run: {commands}")


def _pause(seconds: float) -> float:
    return min(max(seconds, SHORTEST_PAUSE), LONGEST_PAUSE)


def _count(jobs: int) -> str:
    return "1 job" if jobs == 1 else f"{jobs} jobs"
