"""What the driver knows about the cluster that it runs on."""

import asyncio
import math
import time
from contextlib import suppress

from distributed import Client

from sensdask.errors import ClusterError
from sensdask.execution import dask_support
from sensdask.execution.batch.pool import JobPool
from sensdask.execution.cursor import TASK_SECONDS
from sensdask.execution.versions import check_workers

POLL_SECONDS = 0.25
_MOST_TASKS_PER_THREAD = 64
# Of the tasks shown to an Adaptive that may not exist; the total bounds the scheduler's load.
_MOST_GUESSED_PER_THREAD, _MOST_GUESSED = 256, 4096


class Connection:
    """A client, and a watch on its workers.

    The watch runs on the client's event loop, so a slow or dead scheduler never holds up the
    driver. `in_process` says that the workers are threads of this process, and `is_ours` that
    sensdask started the cluster, so that nothing else scales it.
    """

    def __init__(
        self,
        client: Client,
        *,
        in_process: bool = False,
        is_ours: bool = False,
        pool: JobPool | None = None,
    ) -> None:
        self.client = client
        self.in_process = in_process
        self.loop = dask_support.loop_of(client)
        self._is_ours, self._began = is_ours, time.monotonic()
        self._pool = pool
        self._address = dask_support.scheduler_address(client)
        self._threads: dict[str, int] = client.nthreads()
        self._checked: set[str] = set()
        self._mismatch: ClusterError | None = None
        dask_support.wait_for(client, self._check, set(self._threads))
        self.threads()
        self._watch = asyncio.run_coroutine_threadsafe(self._poll(), self.loop)

    def threads(self) -> int:
        """Worker threads now. Raises ClusterError once the cluster cannot do the work."""
        if self._mismatch:
            raise self._mismatch
        if self._pool and self._pool.error:
            raise self._pool.error
        if not dask_support.is_running(self.client):
            raise ClusterError(
                f"Lost the connection to the Dask scheduler at {self._address}. "
                "Check that it still runs, then run again."
            )
        return sum(self._threads.values())

    def tasks_to_show(self, threads: int) -> int:
        """How many an Adaptive must see to double the cluster.

        It can be held anywhere, unseen, with any target duration. So the time that the run has
        lasted also stands for that duration, which it passes in any run worth growing for.
        """
        if self._is_ours:
            return 0
        known = math.ceil(2 * dask_support.adaptive_seconds(self.client) / TASK_SECONDS)
        guessed = int(2 * (time.monotonic() - self._began) / TASK_SECONDS)
        return max(
            threads * min(known, _MOST_TASKS_PER_THREAD),
            min(threads * min(guessed, _MOST_GUESSED_PER_THREAD), _MOST_GUESSED),
        )

    def waiting(self) -> str | None:
        """What the run waits for while there is no worker, else None. Raises like `threads`."""
        if self.threads():
            return None
        if self._pool:
            return self._pool.waiting()
        return f"waiting for workers to join {self._address}"

    def want(self, tasks: int) -> None:
        """Say how many tasks could run now, so that a batch cluster scales to it."""
        if self._pool:
            self._pool.want(tasks)

    def close(self) -> None:
        """End the watch. The client stays open."""
        with suppress(RuntimeError):  # the client's owner may have closed its loop
            self._watch.cancel()

    async def _poll(self) -> None:
        # Checks run beside the poll, since a worker that has just died takes long not to answer.
        async with asyncio.TaskGroup() as checks:
            while dask_support.is_running(self.client):
                with suppress(OSError):
                    self._threads = await dask_support.worker_threads(self.client)
                self._checked &= self._threads.keys()
                if new := self._threads.keys() - self._checked:
                    self._checked |= new
                    checks.create_task(self._check(new))
                await asyncio.sleep(POLL_SECONDS)

    async def _check(self, addresses: set[str]) -> None:
        answered: set[str] = set()
        try:
            answered = await check_workers(self.client, addresses)
        except ClusterError as error:
            self._mismatch, answered = error, addresses
        except OSError:
            pass
        self._checked = (self._checked - addresses) | answered  # the others are asked again
