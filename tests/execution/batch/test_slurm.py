"""Sweeps on a real Slurm. Run this file under .ci/one-node-slurm."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest
import yaml

import sensdask as sd

CLUSTER = Path(__file__).parents[3] / "cluster"
SWEEP = """
model = "birth_death"
times = [5, 10]
methods = ["eipa", "tauipa", "ecfd"]
tau_max = 0.5
samples = {samples}
seed = 7
"""
RUN = [sys.executable, "-m", "sensdask", "run", "sweep.toml"]


def output(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def jobs(*options):
    return output("squeue", "--noheader", "--format=%i", *options).split()


def until(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.2)


@pytest.fixture(scope="module", autouse=True)
def private_slurm():
    # These tests cancel jobs, so they keep away from any Slurm but their own.
    conf = Path(os.environ.get("SLURM_CONF", ""))
    if not (conf.is_file() and "ClusterName=sensdask-test" in conf.read_text()):
        pytest.skip("no Slurm controller for the tests: run them under .ci/one-node-slurm")
    if subprocess.run(["scontrol", "ping"], capture_output=True).returncode:
        pytest.skip("the Slurm controller does not answer")


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    """A folder with the sweep and cluster/slurm.yaml for one small node; nothing may be left."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DASK_CONFIG", str(tmp_path / "slurm.yaml"))
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("INTERFACE", "lo")
    ask_for(100_000)
    configure()
    yield
    try:
        until(lambda: not jobs(), seconds=30)
    finally:
        output("scancel", "--partition=main")
    assert not list(tmp_path.glob(".sensdask-*")), "keys were left behind"


def ask_for(samples):
    Path("sweep.toml").write_text(SWEEP.format(samples=samples))


def configure(**changes):
    config = yaml.safe_load((CLUSTER / "slurm.yaml").read_text())
    config["jobqueue"]["slurm"] |= {"cores": 1, "interface": "lo", **changes}
    config["jobqueue"]["slurm"] |= {"memory": "2GB", "shared-temp-directory": os.getcwd()}
    Path("slurm.yaml").write_text(yaml.safe_dump(config))


@contextmanager
def running():
    command = [*RUN, "--store", "out.zarr", "--cluster", "slurm", "--jobs", "2"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, start_new_session=True, **pipes) as run:
        try:
            yield run
        finally:
            run.terminate()


def finish(run):
    _, errors = run.communicate(timeout=300)
    assert "Traceback" not in errors
    return run.returncode, errors


def most_samples():
    return int(sd.open_results("out.zarr").samples.max()) if Path("out.zarr").exists() else 0


def is_sampling(dashboard):
    """Whether the scheduler holds a pilot's result, and has tasks on its workers."""
    with closing(HTTPConnection(urlsplit(dashboard).netloc)) as http:
        http.request("GET", "/json/counts.json")
        counts = json.load(http.getresponse())
    return counts["memory"] and counts["processing"]


def assert_equals_a_local_run():
    output(*RUN, "--store", "local.zarr")
    results, local = sd.open_results("out.zarr"), sd.open_results("local.zarr")
    for name in ("samples", "sensitivity", "stderr"):
        np.testing.assert_allclose(results[name], local[name], rtol=1e-12, equal_nan=False)


def test_estimates_equal_the_local_ones():
    before = set(jobs("--states=all"))
    with running() as run:
        assert finish(run)[0] == 0
    assert len(set(jobs("--states=all")) - before) == 2
    assert_equals_a_local_run()


def test_cancelled_jobs_are_replaced_and_change_no_estimate():
    with running() as run:
        dashboard = next(line for line in run.stderr if line.startswith("Dashboard:")).split()[1]
        until(lambda: is_sampling(dashboard))
        before = set(jobs("--states=all"))
        output("scancel", *jobs())
        assert finish(run)[0] == 0
    assert set(jobs("--states=all")) - before
    assert_equals_a_local_run()


def test_a_job_beyond_the_partitions_node_limit_runs_once_that_changes():
    ask_for(1000)
    configure(**{"job-extra-directives": ["--nodes=1"]})
    output("scontrol", "update", "partition=main", "MinNodes=2")
    with running() as run:
        try:
            assert any("(PartitionNodeLimit)" in line for line in run.stderr)
        finally:
            output("scontrol", "update", "partition=main", "MinNodes=0")
        assert finish(run)[0] == 0


def test_ctrl_c_releases_jobs_that_wait_in_the_queue():
    configure(**{"job-extra-directives": ["--hold"]})
    with running() as run:
        assert any("waiting in the queue" in line for line in run.stderr)
        assert jobs()
        os.killpg(run.pid, signal.SIGINT)
        assert finish(run)[0] != 0
    assert not jobs()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"queue": "nowhere"}, "invalid partition specified: nowhere"),
        ({"cores": 64}, "can never start: PartitionConfig"),
        ({"python": "/no/such/python"}, "/no/such/python: No such file"),
    ],
)
def test_jobs_that_cannot_work_end_the_run_with_the_cause(changes, message):
    configure(**changes)
    with running() as run:
        status, errors = finish(run)
    assert status != 0 and message in errors


@pytest.mark.parametrize("script", ["one-node", "allocation", "driver"])
def test_job_script_saves_on_its_signal_and_resumes_to_the_local_estimates(script):
    sbatch = ["sbatch", "--parsable", "--nodes=1", "--cpus-per-task=2", "--output=job.log"]
    arguments = [CLUSTER / f"{script}.sbatch", "sweep.toml", "--store", "out.zarr"]
    ask_for(10**9)
    job = output(*sbatch, *arguments).strip()
    until(lambda: most_samples() or job not in jobs())
    output("scancel", "--batch", "--signal=TERM", job)  # as --signal does before the wall time
    until(lambda: not jobs())
    assert "again to resume" in Path("job.log").read_text()
    assert most_samples()
    ask_for(most_samples() + 1000)
    output(*sbatch, "--wait", *arguments)
    assert_equals_a_local_run()
