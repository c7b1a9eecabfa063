import signal
import threading
import time

import numpy as np
import pytest
from distributed import Client, get_worker
from distributed.diagnostics.plugin import SchedulerPlugin

import sensdask as sd
from sensdask.checks import limits
from sensdask.execution import cursor, driver
from sensdask.simulation.job import Stopped
from tests import toys as toy_module
from tests.toys import assert_same_estimates, thread_cluster, wait_for_stop

toys, toy_client = toy_module.toys, toy_module.toy_client


@pytest.fixture
def two_workers():
    with thread_cluster(2, 1) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


def test_two_workers_share_one_job_and_agree_with_one(toys, two_workers):
    expected = toys.sweep(samples=3000)
    workers = set()

    def meet(job, block, stop):
        workers.add(get_worker().address)
        if len(workers) < 2:
            time.sleep(0.2)

    toys.before_block = meet
    assert_same_estimates(toys.sweep(samples=3000, client=two_workers), expected)
    assert len(workers) == 2


def test_sample_tasks_depend_on_their_pilot_and_are_bounded(toys, two_workers, monkeypatch):
    class Watch(SchedulerPlugin):
        def __init__(self):
            self.seen, self.most = set(), 0

        def update_graph(self, scheduler, *, tasks, **details):
            self.most = max(self.most, len(scheduler.tasks))
            for task in map(scheduler.tasks.get, tasks):
                self.seen.add((task.prefix.name, *(d.prefix.name for d in task.dependencies)))

    watch = Watch()
    two_workers.cluster.scheduler.add_plugin(watch)
    monkeypatch.setattr(cursor, "_MOST_BLOCKS_PER_TASK", 1)
    toys.sweep(samples=100 * toy_module.BLOCK, client=two_workers)
    assert watch.seen == {("pilot-eipa",), ("sample-eipa", "pilot-eipa")}
    assert watch.most < 30


def test_many_small_jobs_travel_in_bundles_to_the_same_result(toys, monkeypatch):
    def overflow(job, block, stop):
        bundled.add(get_worker().get_current_task()[0].startswith("small-jobs"))
        if job.settings["M0"] == 40:
            raise sd.SimulationError("Overflow.")

    def sweep():
        # The larger M0, the larger the estimate, and the sooner a job meets the tolerance.
        keywords = {"M0": range(70, 0, -1), "rtol": 3e-4, "samples": 300}
        with pytest.warns(sd.SensdaskWarning), pytest.raises(sd.SimulationError) as caught:
            toys.sweep(**keywords)
        return caught.value.results

    toys.before_block, bundled = overflow, set()
    monkeypatch.setattr(limits, "FEWEST_EFFECTIVE_TO_STOP", 5)
    results = sweep()
    assert bundled == {False, True} and set(np.unique(results.samples)) == {0, 100, 200, 300}
    monkeypatch.setattr(
        driver.Driver, "_send_bundles", lambda self, _: setattr(self, "_bundle_size", 0)
    )
    assert_same_estimates(sweep(), results)


def test_losing_all_workers_again_and_again_changes_nothing(toys, two_workers):
    expected = toys.sweep(samples=1000)
    cluster, deaths = two_workers.cluster, []
    cluster.scheduler.allowed_failures = 0  # so that Dask gives up at once

    async def replace_workers():
        for address in list(cluster.scheduler.workers):
            await cluster.scheduler.remove_worker(address, stimulus_id="test")
        cluster.scale(len(cluster.worker_spec) + 2)

    def die(job, block, stop):
        if block == 3 and len(deaths) < 2:
            deaths.append(block)
            cluster.loop.add_callback(replace_workers)
            wait_for_stop(stop)

    toys.before_block = die
    assert_same_estimates(toys.sweep(samples=1000, client=two_workers), expected)
    assert len(deaths) == 2


def test_tasks_that_are_no_longer_needed_are_stopped(toys):
    started, stopped = threading.Event(), threading.Event()

    def hang_or_fail(job, block, stop):
        if block == 0:
            started.wait(10)
            raise sd.SimulationError("Overflow.")
        started.set()
        try:
            wait_for_stop(stop)
        except Stopped:
            stopped.set()
            raise

    toys.before_block = hang_or_fail
    with pytest.raises(sd.SimulationError, match="Overflow"):
        toys.sweep(samples=200)
    assert stopped.wait(10)


@pytest.mark.parametrize(
    ("number", "raised"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)]
)
def test_a_signal_saves_and_says_how_to_resume(toys, tmp_path, capsys, number, raised):
    store, handler = tmp_path / "s.zarr", signal.getsignal(number)
    toys.sweep(store=store, samples=150)
    main = threading.main_thread().ident

    def interrupt(job, block, stop):
        if block == 2:
            signal.pthread_kill(main, number)
            wait_for_stop(stop)

    toys.before_block = interrupt
    with pytest.raises(raised):
        toys.sweep(store=store, samples=300)
    assert "again to resume" in capsys.readouterr().err
    assert signal.getsignal(number) is handler
    partial = sd.open_results(store)
    assert 150 <= partial.samples.item() <= 200 and not partial.done.item()

    toys.before_block = None
    assert_same_estimates(toys.sweep(store=store, samples=300), toys.sweep(samples=300))


def test_a_lost_scheduler_is_an_error_that_keeps_the_store(toys, two_workers, tmp_path):
    def close(job, block, stop):
        if block == 0:
            two_workers.loop.add_callback(two_workers._close)
        wait_for_stop(stop)

    toys.before_block = close
    with pytest.raises(sd.ClusterError):
        toys.sweep(client=two_workers, store=tmp_path / "s.zarr")
    assert not sd.open_results(tmp_path / "s.zarr").done.any()
