import threading

import dask
from distributed import Client

from sensdask.execution import connection
from tests import toys as toy_module
from tests.toys import BLOCK, assert_same_estimates, thread_cluster, wait_for_stop

toys, toy_client = toy_module.toys, toy_module.toy_client


def test_an_adaptive_cluster_sees_enough_work_to_grow(toys, monkeypatch):
    """Dask's default durations and our tasks, all at a fifth of their length."""
    expected = toys.sweep(samples=400 * BLOCK)
    monkeypatch.setattr("sensdask.execution.cursor.TASK_SECONDS", 0.2)
    monkeypatch.setattr(connection, "TASK_SECONDS", 0.2)
    grown = threading.Event()
    with (
        dask.config.set({"distributed.scheduler.unknown-task-duration": "100ms"}),
        thread_cluster(1, 4) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):

        def work_until_grown(job, block, stop):
            if len(cluster.scheduler.workers) >= 3:
                grown.set()
            wait_for_stop(stop, 0 if grown.is_set() else 0.2)

        toys.before_block = work_until_grown
        cluster.adapt(minimum=1, maximum=3, interval="100ms", target_duration="1s")
        assert_same_estimates(toys.sweep(samples=400 * BLOCK, client=client), expected)
    assert grown.is_set()
