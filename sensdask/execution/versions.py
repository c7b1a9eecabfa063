"""Keep workers with another sensdask from adding samples to a run.

What runs on a worker here is a nested function. Those are pickled by value, so they also run
where sensdask is not installed.
"""

import asyncio
import importlib
import pickle
import time
from collections.abc import Callable, Collection
from typing import Any

import cloudpickle
from distributed import Client, Reschedule

from sensdask.errors import ClusterError
from sensdask.version import SOURCE_DIGEST, __version__


def version_guard(function: Callable[..., Any], *args: Any) -> Callable[..., Any]:
    """Bind `args` to `function`, as a task that runs only under this source of sensdask.

        client.submit(version_guard(sample, job, blocks), pilot_future, key=...)

    calls `sample(job, blocks, pilot_result)`. Bind every sensdask object here and give `submit`
    only futures and plain values: what is bound travels as bytes, so that neither the scheduler
    nor a worker fails on it before the check.

    A worker with other source, or none, hands the task back to the scheduler. The ClusterError
    that names the worker comes from `Connection.threads()`, so call that while waiting for tasks.
    """
    payload = cloudpickle.dumps((function, args))
    mismatch = _mismatch_finder()

    def guarded(*later_args: Any) -> Any:
        if mismatch():
            time.sleep(0.2)  # the scheduler may send the task straight back
            raise Reschedule
        function, args = pickle.loads(payload)
        return function(*args, *later_args)

    return guarded


async def check_workers(client: Client, addresses: Collection[str]) -> set[str]:
    """Raise if a worker has another sensdask or none; return the workers that answered."""
    mismatch = _mismatch_finder()

    async def ask() -> str | None:
        return await asyncio.to_thread(mismatch)  # a slow import must not stop the heartbeat

    replies = await client.run(ask, workers=list(addresses), on_error="ignore", asynchronous=True)
    for address, problem in replies.items():
        if problem:
            raise ClusterError(
                f"The worker at {address} {problem}, and this run needs sensdask {__version__} "
                f"with source {SOURCE_DIGEST}. Install the same code where the workers run. If it "
                "has changed since the workers or this program started, start them again."
            )
    return set(replies)


def _mismatch_finder() -> Callable[[], str | None]:
    expected = SOURCE_DIGEST

    def mismatch() -> str | None:
        try:
            importlib.import_module("sensdask")  # first, so that threads lock in the same order
            found = importlib.import_module("sensdask.version")
        except Exception as error:
            return f"cannot import sensdask ({error})"
        digest = getattr(found, "SOURCE_DIGEST", "unknown")
        if digest == expected:
            return None
        return f"has sensdask {found.__version__} with source {digest}"

    return mismatch
