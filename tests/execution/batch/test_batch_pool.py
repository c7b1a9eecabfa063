"""The pool's decisions, on a pretended batch system and clock."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sensdask.errors import ClusterError
from sensdask.execution.batch.pool import REFUSAL_SECONDS, SURPLUS_SECONDS, JobPool
from sensdask.execution.batch.systems import Listed


class Site:
    threads = 8

    def __init__(self, limit=3):
        self.system = self
        self.jobs, self.names, self.busy = {}, {}, {}
        self.retired, self.said = [], []
        self.now, self.looks, self.quota, self.answers = 0.0, 0, 100, True
        self.pool = JobPool(self, limit, self.busy.copy, self.retired.append, self.said.append)

    def submit(self, name):
        if len(self.jobs) >= self.quota:
            raise ClusterError("over quota")
        job_id = str(100 + len(self.names))
        self.names[job_id], self.jobs[job_id] = name, Listed(False, "Priority")
        return job_id

    def queue(self, ids):
        self.looks += 1
        return dict(self.jobs) if self.answers else None

    def cancel(self, ids):
        for job_id in list(ids):
            self.jobs.pop(job_id, None)
            self.busy.pop(self.names[job_id], None)
        return True

    def explain_refusal(self, refusal):
        return str(refusal)

    def explain_failed_start(self, job_id):
        return f"log of {job_id}"

    def start(self, ids, busy=True):
        for job_id in ids:
            self.jobs[job_id], self.busy[self.names[job_id]] = Listed(True), busy

    def wait(self, seconds):
        for _ in range(int(seconds)):
            self.now += 1
            self.pool.step(self.now)


@pytest.mark.parametrize(("tasks", "jobs"), [(0, 1), (8, 1), (9, 2), (10**6, 3)])
def test_jobs_follow_the_tasks_up_to_the_limit(tasks, jobs):
    site = Site()
    site.pool.want(tasks)
    site.wait(5)
    assert len(site.jobs) == jobs


def test_a_long_wait_is_shown_as_such_and_spares_the_batch_system():
    site = Site()
    site.pool.want(100)
    site.wait(3600)
    assert site.pool.waiting() == "waiting in the queue: 3 jobs (Priority)"
    assert len(site.names) == 3 and site.looks < 200
    site.jobs["100"] = Listed(True)
    site.wait(31)
    assert site.pool.waiting() == "waiting for workers to start: 1 job"


@pytest.mark.parametrize(
    "reason", ["PartitionConfig", "PartitionTimeLimit", "QOSMaxWallDurationPerJobLimit"]
)
def test_a_request_that_can_never_be_met_is_an_error(reason):
    site = Site()
    site.wait(1)
    site.jobs["100"] = Listed(False, "QOSMaxJobsPerUserLimit")  # this one passes
    site.wait(100)
    site.jobs["100"] = Listed(False, reason)
    with pytest.raises(ClusterError, match=f"Job 100 can never start: {reason}"):
        site.wait(100)


def test_a_job_that_waits_for_nodes_to_come_back_is_waited_for():
    site = Site()
    site.wait(1)
    site.jobs["100"] = Listed(False, "PartitionConfig")  # what Slurm says of it at first
    site.wait(60)
    site.jobs["100"] = Listed(False, "PartitionNodeLimit")
    site.wait(1000)
    assert site.pool.waiting() == "waiting in the queue: 1 job (PartitionNodeLimit)"


def test_killed_jobs_are_replaced_however_often():
    site = Site()
    site.pool.want(100)
    site.wait(1)
    for _ in range(20):
        site.start(list(site.jobs))
        site.wait(100)
        site.cancel(site.jobs)
        site.wait(3)
        assert len(site.jobs) == 3


def test_a_job_without_its_worker_gets_time_to_restart_it_and_is_then_replaced():
    site = Site()
    site.wait(1)
    site.start(["100"])
    site.wait(1)
    site.busy.clear()
    site.wait(30)
    assert list(site.jobs) == ["100"]
    site.wait(60)
    assert list(site.jobs) == ["101"]


def test_a_silent_batch_system_is_not_taken_for_an_empty_queue():
    site = Site()
    site.answers = False
    site.wait(1000)
    assert list(site.names) == list(site.jobs) == ["100"]


def test_jobs_that_never_start_a_worker_are_an_error_with_the_log():
    site = Site()
    site.pool.want(100)
    with pytest.raises(ClusterError, match=r"keep ending before their workers connect.*log of 108"):
        for _ in range(100):
            site.wait(1)
            site.cancel(site.jobs)


def test_a_bad_node_does_not_end_a_run_that_has_workers():
    site = Site()
    site.pool.want(100)
    site.wait(1)
    site.start(["100"])
    for _ in range(600):
        site.cancel(site.jobs.keys() - {"100"})
        site.wait(1)
    assert 10 < len(site.names) < 60 and len(site.said) == 1


def test_a_quota_limits_the_jobs_and_only_a_lasting_refusal_ends_the_run():
    site = Site()
    site.quota = 2
    site.pool.want(100)
    site.wait(1000)
    assert len(site.jobs) == 2
    assert site.said == ["over quota\nGoing on with 2 jobs, and trying again."]
    site.start(list(site.jobs))
    site.wait(1)
    site.quota = 0
    site.cancel(site.jobs)
    site.wait(REFUSAL_SECONDS / 2)
    assert site.pool.waiting() == "waiting to submit again"
    with pytest.raises(ClusterError, match="over quota"):
        site.wait(REFUSAL_SECONDS)


def test_surplus_jobs_go_after_a_while_but_never_one_with_tasks():
    site = Site(limit=4)
    site.pool.want(100)
    site.wait(1)
    site.start(["100"], busy=False)
    site.start(["101", "102"])
    site.pool.want(1)
    site.wait(SURPLUS_SECONDS - 5)
    assert len(site.jobs) == 4
    site.wait(10)
    assert list(site.jobs) == ["101", "102"] and "job0" in site.retired


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.lists(st.tuples(st.integers(0, 60), st.integers(0, 3), st.integers(1, 90)), max_size=12))
def test_the_limit_holds_and_demand_is_met_whatever_happens(events):
    site = Site()
    for tasks, kills, seconds in events:
        site.pool.want(tasks)
        site.start(list(site.jobs), busy=False)
        site.wait(1)
        site.cancel([job for job, listed in site.jobs.items() if listed.running][:kills])
        site.wait(seconds)
        assert len(site.jobs) <= 3
    site.pool.want(100)
    site.wait(60)
    assert len(site.jobs) == 3
