"""Each undocumented part of Dask that sensdask uses. A failure names the one that has changed."""

import ast
import asyncio
import time
from pathlib import Path

import pytest
from distributed import Client, Event, LocalCluster

from sensdask.execution import dask_support
from tests.toys import thread_cluster

DOCUMENTED_MODULES = {"dask", "dask.task_spec", "dask.utils", "distributed"}


@pytest.fixture(scope="module")
def cluster():
    with thread_cluster(1, 2) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def client(cluster):
    with Client(cluster, set_as_default=False) as client:
        yield client


def test_no_other_file_imports_dasks_insides_or_mock():
    own = Path(dask_support.__file__)
    for file in set(own.parents[1].rglob("*.py")) - {own}:
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                module = getattr(node, "module", None) or node.names[0].name
                if module.split(".")[0] in ("dask", "distributed", "unittest"):
                    assert module in DOCUMENTED_MODULES, file


def test_dask_system_counts_cpus():
    assert dask_support.usable_cpus() >= 1


def test_loop_runner_gives_a_loop_that_a_cluster_takes():
    options = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        dask_support.event_loop() as loop,
        LocalCluster(n_workers=0, processes=False, loop=loop, **options) as cluster,
    ):
        assert cluster.loop is loop


def test_sync_and_the_schedulers_ncores_handler(client, cluster):
    loop = dask_support.loop_of(client)
    threads = asyncio.run_coroutine_threadsafe(dask_support.worker_threads(client), loop)
    assert threads.result(30) == client.nthreads()
    assert dask_support.scheduler_address(client) == cluster.scheduler_address


def test_client_status(cluster):
    with Client(cluster, set_as_default=False) as client:
        assert dask_support.is_running(client)
    assert not dask_support.is_running(client)


def test_the_schedulers_http_server(cluster):
    host, port, link = dask_support.dashboard(cluster.scheduler)
    assert link == cluster.dashboard_link == f"http://{host}:{port}/status"


def test_a_clusters_adaptive_attribute(client, cluster):
    assert dask_support.adaptive_seconds(client) == 0
    adaptive = cluster.adapt(minimum=1, maximum=1, target_duration="7s")
    assert dask_support.adaptive_seconds(client) == 7
    adaptive.stop()
    with Client(cluster.scheduler_address, set_as_default=False) as remote:
        assert dask_support.adaptive_seconds(remote) > 0


def test_worker_state_shows_a_running_task_and_then_that_it_is_cancelled(client, cluster):
    def task():
        unwanted, deadline = dask_support.Unwanted(), time.monotonic() + 30
        if not unwanted.is_set():
            Event("started").set()
        while time.monotonic() < deadline:
            if unwanted.is_set():
                return Event("stopped").set()
            time.sleep(0.01)

    future = client.submit(task)
    assert Event("started", client).wait(30)
    assert dask_support.workers_of(cluster.scheduler) == [("0", *client.nthreads(), True)]
    future.release()
    assert Event("stopped", client).wait(30)


def test_jobqueue_registers_its_defaults():
    assert dask_support.import_jobqueue("slurm").SLURMJob
    assert "walltime" in dask_support.jobqueue_defaults("slurm")
