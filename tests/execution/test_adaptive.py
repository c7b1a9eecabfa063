import threading

import dask
import pytest
from distributed import Adaptive, Client, LocalCluster

from sensdask.execution import connection
from sensdask.execution.clusters import connect
from tests import toys as toy_module
from tests.toys import BLOCK, assert_same_estimates, thread_cluster, wait_for_stop

toys, toy_client = toy_module.toys, toy_module.toy_client


@pytest.mark.parametrize(
    ("adapt", "duration"),
    [(LocalCluster.adapt, "1s"), (Adaptive, "2s"), (Adaptive, "5s")],
    ids=["by the cluster", "held outside", "held outside and patient"],
)
def test_an_adaptive_cluster_sees_enough_work_to_grow(toys, monkeypatch, adapt, duration):
    """Dask's default durations and our tasks, all at a fifth of their length."""
    expected = toys.sweep(samples=800 * BLOCK)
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
        adaptive = adapt(cluster, minimum=1, maximum=3, interval="100ms", target_duration=duration)
        assert_same_estimates(toys.sweep(samples=800 * BLOCK, client=client), expected)
        adaptive.stop()
    assert grown.is_set()


def test_the_tasks_in_flight_stay_bounded_however_long_the_run(toy_client):
    with connect(workers=1, say=print) as ours, connect(client=toy_client, say=print) as theirs:
        ours._began = theirs._began = theirs._began - 1e6
        assert ours.tasks_to_show(4) == 0
        assert [theirs.tasks_to_show(threads) for threads in (4, 100, 1000)] == [1024, 4096, 4096]
