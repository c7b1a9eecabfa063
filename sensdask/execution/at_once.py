"""A fixed number of samples from one pilot, with no store, progress or cluster of its own."""

import math
from collections import deque
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import replace
from threading import Event
from uuid import uuid4

from distributed import Client, Future

from sensdask.errors import ClusterError
from sensdask.estimators.pilot import Schedule
from sensdask.execution.clusters import check_client
from sensdask.execution.connection import POLL_SECONDS, Connection
from sensdask.execution.cursor import TASK_SECONDS, Span
from sensdask.execution.dispatch import LOST
from sensdask.execution.runner import Blocks, Order, draw
from sensdask.execution.tasks import run_blocks
from sensdask.execution.versions import version_guard
from sensdask.stats.tally import Tally

_BLOCK_WORK, _FEWEST_IN_BLOCK = 8e6, 256  # a short call must still have blocks to share out
_MOST_SHORT_BLOCKS = 64
_CLUSTER_WORK = 2e8  # less is done before a cluster would have answered
_TASKS_PER_THREAD = 4


def block_sizes(schedule: Schedule, samples: int) -> list[int]:
    """They follow from counted work alone, so the numbers are the same wherever they are drawn."""
    short = max(_BLOCK_WORK / schedule.work_per_sample, _FEWEST_IN_BLOCK)
    size = min(max(short, samples / _MOST_SHORT_BLOCKS), schedule.block_size)
    size = math.ceil(samples / math.ceil(samples / size))
    return [min(size, samples - start) for start in range(0, samples, size)]


def draw_all(order: Order, samples: int, threads: int, client: Client | None) -> Tally:
    """The job's error is raised."""
    assert order.pilot
    sizes = block_sizes(order.pilot.schedule, samples)
    schedule = replace(order.pilot.schedule, block_size=sizes[0])
    order = replace(order, pilot=replace(order.pilot, schedule=schedule))
    if client and samples * schedule.work_per_sample > _CLUSTER_WORK:
        drawn = _on_cluster(order, schedule, samples, client)
    else:
        drawn = _on_threads(order, _spans(samples, sizes[0], 1), threads)
    total = None
    with closing(drawn):
        for blocks in drawn:
            if blocks.error:
                raise blocks.error
            total = blocks.tallies.running_totals(total)[-1]
    assert total
    return total


def _spans(samples: int, block_size: int, blocks: int) -> list[Span]:
    size = block_size * blocks
    return [Span(n // block_size, min(size, samples - n), n) for n in range(0, samples, size)]


def _on_threads(order: Order, spans: list[Span], threads: int) -> Generator[Blocks, None, None]:
    stop = Event()
    if min(threads, len(spans)) == 1:
        yield from (draw(order, span, stop) for span in spans)
        return
    with ThreadPoolExecutor(threads, "sensdask") as pool:
        try:
            yield from pool.map(lambda span: draw(order, span, stop), spans)
        finally:
            stop.set()


def _on_cluster(
    order: Order, schedule: Schedule, samples: int, client: Client
) -> Generator[Blocks, None, None]:
    check_client(client)
    with closing(Connection(client)) as connection:
        longest = 1e9 * TASK_SECONDS / schedule.work_per_sample
        even = samples / (_TASKS_PER_THREAD * max(connection.threads(), 1))
        blocks = max(int(min(longest, even) / schedule.block_size), 1)
        sent = client.submit(version_guard(_same, order), key=f"order-{uuid4().hex}")
        task = version_guard(run_blocks)
        waiting: deque[Future] = deque(
            client.submit(task, sent, *span, key=f"sample-{uuid4().hex}")
            for span in _spans(samples, schedule.block_size, blocks)
        )
        try:
            while waiting:
                connection.threads()  # raises if the cluster cannot do the work
                with suppress(TimeoutError):
                    yield waiting[0].result(POLL_SECONDS)
                    waiting.popleft()
        except LOST as error:
            raise ClusterError(
                f"The cluster lost a task ({type(error).__name__}). See the workers' logs, and "
                "call again."
            ) from error
        finally:
            for future in (sent, *waiting):
                future.release()


def _same(order: Order) -> Order:
    return order
