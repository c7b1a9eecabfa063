"""Estimators that simulate nothing, for testing all that lies between the user and a kernel.

A toy's samples are normal, with unit variance and a mean that spells out the job's settings.
"""

import os
import subprocess
import sys
import time
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import sensdask as sd
from sensdask.checks.unseen import Diagnostics
from sensdask.estimators import registry
from sensdask.estimators.pilot import Pilot, Schedule
from sensdask.simulation.job import Stopped
from sensdask.stats.moments import Moments
from sensdask.stats.tally import Tally

BLOCK = 100
ROOT = Path(__file__).parents[1]
MODEL = "=> X; k \n X => ; g*X \n X = 0; k = 10; g = 0.1"


@dataclass
class Toys:
    """What the toys have been asked to do, and a hook that runs before each block."""

    pilots: list = field(default_factory=list)
    blocks: list = field(default_factory=list)  # (job, block index, samples)
    before_block: object = None

    def prepare(self, job, stage, stop):
        self.pilots.append(job)
        constant = np.random.default_rng(stage.seed).uniform(
            1, 2, (len(job.thetas), len(job.times))
        )
        certain = np.zeros((len(job.thetas), len(job.outputs)), bool)
        return Pilot(
            Schedule(BLOCK),
            Diagnostics(certain, constants=constant if "M0" in job.settings else None),
        )

    def sample(self, job, tuning, block, stop):
        seed, count, _ = block
        start, block = time.monotonic(), seed.spawn_key[-1]
        if self.before_block:
            self.before_block(job, block, stop)
        self.blocks.append((job, block, count))
        shape = (len(job.outputs), len(job.times), count)
        noise = np.random.default_rng(seed).normal(size=shape)
        draws = np.array([toy_mean(job, theta) + noise for theta in job.thetas])
        seconds = time.monotonic() - start
        moments = {"sensitivity": Moments.of(draws), "expectation": Moments.of(noise)}
        return Tally(count, moments, {"leaps": 0.0, "clamped_leaps": 0.0, "seconds": seconds})

    def estimators(self):
        return [
            replace(registry.ESTIMATORS[name], prepare=self.prepare, sample=self.sample)
            for name in ("eipa", "tauipa", "ecfd", "gt")
        ]

    def drawn(self):
        return sum(count for _, _, count in self.blocks)


def toy_mean(job, theta):
    settings = (job.settings.get(name, 0) for name in ("M0", "h", "aux_tau_max"))
    return job.network.parameters[theta] + 10 * sum(x for x in settings if x != np.inf)


def wait_for_stop(stop, seconds=20):
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        if stop.is_set():
            raise Stopped
        time.sleep(0.005)


def thread_cluster(workers, threads):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=threads,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    )


@pytest.fixture(scope="module")
def toy_client():
    with thread_cluster(1, 2) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture
def toys(monkeypatch, toy_client):
    """Puts toys in the place of some methods. `toys.sweep` is `sd.sweep` with small defaults."""
    toys = Toys()
    for estimator in toys.estimators():
        monkeypatch.setitem(registry.ESTIMATORS, estimator.name, estimator)
    monkeypatch.setattr(registry, "load_kernels", lambda announce, jobs: None)

    def sweep(model=MODEL, **keywords):
        defaults = {"times": 1, "theta": "k", "samples": 250, "seed": 1, "client": toy_client}
        return sd.sweep(sd.Model.from_antimony(model), **(defaults | keywords), progress=False)

    toys.sweep = sweep
    return toys


def assert_same_estimates(first, second):
    timed = ["cost", "rsdcc"]
    xr.testing.assert_equal(first.drop_vars(timed), second.drop_vars(timed))


def start_command(*arguments, block_seconds, **options):
    """The command line in a process of its own, with toys whose blocks take a while."""
    command = [sys.executable, "-m", "tests.toys", str(block_seconds), *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, env=environment, **pipes, **options)


if __name__ == "__main__":
    from sensdask.cli import main

    slow = Toys(before_block=lambda job, block, stop: wait_for_stop(stop, float(sys.argv[1])))
    registry.ESTIMATORS.update({estimator.name: estimator for estimator in slow.estimators()})
    registry.load_kernels = lambda announce, jobs: None
    sys.exit(main(sys.argv[2:]))
