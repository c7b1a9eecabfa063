"""All that sensdask needs of Dask beyond its documented interface.

tests/execution/test_dask_support.py tries each, and so says what an upgrade has broken.
"""

import asyncio
import importlib
import signal
import sys
import threading
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import dask
from dask.system import cpu_count
from dask.utils import parse_timedelta
from distributed import Client, Scheduler, get_worker
from distributed.core import Status
from distributed.utils import LoopRunner, format_dashboard_link

from sensdask.errors import ClusterError

_LAST_TIMERS_SECONDS = 0.02


def usable_cpus() -> int:
    """After CPU affinity and container limits."""
    return cpu_count()


@contextmanager
def event_loop() -> Iterator[Any]:
    """A loop that outlives a cluster's last timers, which would else log a TimeoutError."""
    runner = LoopRunner()
    runner.start()
    try:
        yield runner.loop
    finally:
        time.sleep(_LAST_TIMERS_SECONDS)
        runner.stop()


def wait_for(owner: Any, function: Callable[..., Awaitable[Any]], *args: Any) -> Any:
    """Run a coroutine function on the event loop of a client or cluster, and give its result."""
    return owner.sync(function, *args)


def loop_of(client: Client) -> asyncio.AbstractEventLoop:
    async def running_loop() -> asyncio.AbstractEventLoop:
        return asyncio.get_running_loop()

    return wait_for(client, running_loop)


def scheduler_address(client: Client) -> str:
    return client.scheduler.address


async def worker_threads(client: Client) -> dict[str, int]:
    """`Client.nthreads`, for use on the client's own loop."""
    return await client.scheduler.ncores()


def is_running(client: Client) -> bool:
    return client.status == "running"


def adaptive_seconds(client: Client) -> float:
    """How many seconds of work per thread the scheduler must see before its cluster grows.

    It is Dask's default for a remote cluster, and 0 for one at hand without `cluster.adapt`.
    """
    if client.cluster is None:
        return parse_timedelta(dask.config.get("distributed.adaptive.target-duration"))
    adaptive = getattr(client.cluster, "_adaptive", None)
    if adaptive is None or adaptive.periodic_callback is None:
        return 0.0
    return adaptive.target_duration


def dashboard(scheduler: Scheduler) -> tuple[str, int, str]:
    """The host and port on which the dashboard listens, and a link to it."""
    host, port = scheduler.http_server.address, scheduler.http_server.port
    return host, port, format_dashboard_link(host if host == "127.0.0.1" else scheduler.ip, port)


def add_dashboard_later(
    scheduler: Scheduler, seconds: float, then: Callable[[Scheduler], None]
) -> None:
    """Give its pages to a scheduler that began with `dashboard=False`, if it still runs by then."""

    def add() -> None:
        if scheduler.status == Status.running:
            pages = importlib.import_module("distributed.dashboard.scheduler")
            pages.connect(scheduler.http_application, scheduler.http_server, scheduler, prefix="/")
            then(scheduler)

    scheduler.loop.add_callback(scheduler.loop.call_later, seconds, add)


def status_page(scheduler: Scheduler) -> Any:
    """The Bokeh application behind /status, or None if the scheduler serves no dashboard."""
    for server in scheduler.http_application.applications:
        for path, context in getattr(server, "applications", {}).items():
            if path.endswith("/status"):
                return context.application
    return None


async def run_on_scheduler(client: Client, function: Callable[..., None]) -> None:
    """`Client.run_on_scheduler`, for use on the client's own loop."""
    await client._run_on_scheduler(function)


async def set_metadata(client: Client, keys: list[str], value: Any) -> None:
    """`Client.set_metadata`, for use on the client's own loop."""
    await client.scheduler.set_metadata(keys=keys, value=value)


def workers_of(scheduler: Scheduler) -> list[tuple[str, str, bool]]:
    """The name and address of each worker, and whether it has tasks. Call it on the loop."""
    return [(str(w.name), w.address, bool(w.processing)) for w in scheduler.workers.values()]


class Unwanted(threading.Event):
    """Set once nobody waits for the running task.

    Dask cannot interrupt a thread, but it marks a task as cancelled when its future is released
    or its client dies. Looking at that mark needs no plugin on workers that may not be ours.
    """

    def __init__(self) -> None:
        super().__init__()
        self._worker = get_worker()
        self._key = self._worker.get_current_task()

    def is_set(self) -> bool:
        task = self._worker.state.tasks.get(self._key)
        closing = self._worker.status in (Status.closing, Status.closed)
        return closing or task is None or task.state == "cancelled"


def import_jobqueue(system: str) -> ModuleType:
    """dask-jobqueue's module for a batch system, without the side effects of importing it.

    The import makes Ctrl-C exit without saving, and writes a file into the user's configuration.
    """
    name = f"dask_jobqueue.{system}"
    if "dask_jobqueue" in sys.modules:
        return importlib.import_module(name)
    if threading.current_thread() is not threading.main_thread():
        raise ClusterError("dask-jobqueue loads only in the main thread. Import it there first.")
    handler, path = signal.getsignal(signal.SIGINT), dask.config.PATH
    dask.config.PATH = __file__  # Dask writes nothing where this is an existing file
    try:
        return importlib.import_module(name)
    finally:
        dask.config.PATH = path
        signal.signal(signal.SIGINT, signal.SIG_DFL if handler is None else handler)


def jobqueue_defaults(system: str) -> dict[str, Any]:
    return dask.config.merge(*dask.config.defaults)["jobqueue"][system]
