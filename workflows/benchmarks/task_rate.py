"""How many tasks a second the driver and the scheduler sustain, and how many cores that feeds.

    python workflows/benchmarks/task_rate.py

The sweep is a real one, with a store, except that its estimator returns at once and claims to
have taken 0.1 s a block. So tasks hold ten blocks, as in a long sweep, and only overhead is left.
The driver and the scheduler share this process, as they do under `--cluster`; a second process
stands in for the workers.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from distributed import Client, LocalCluster

import sensdask as sd
from sensdask.checks.unseen import Diagnostics
from sensdask.estimators import registry
from sensdask.estimators.estimator import Estimator
from sensdask.estimators.pilot import Pilot, Schedule
from sensdask.estimators.settings import Trait
from sensdask.execution.cursor import TASK_SECONDS
from sensdask.stats.moments import Moments
from sensdask.stats.tally import Tally

BLOCK_SIZE, BLOCK_SECONDS = 1000, 0.1
JOBS = 8


def install_instant_estimator():
    draws = np.random.default_rng(0).normal(size=(1, 1, 2, BLOCK_SIZE))
    moments = {"sensitivity": Moments.of(draws), "expectation": Moments.of(draws[0])}

    def prepare(job, stage, stop):
        return Pilot(Schedule(BLOCK_SIZE), Diagnostics(np.zeros((1, 1), bool)))

    def sample(job, tuning, block, stop):
        sums = {"pairs": np.ones((1, 2)), "seconds": BLOCK_SECONDS}
        return Tally(block.samples, moments, sums)

    registry.ESTIMATORS["eipa"] = Estimator("eipa", prepare, sample, Trait.THINS)


def measure(client, tasks, store):
    """Blocks per second of wall time, and per second of this process's CPU time."""
    blocks_per_job = round(tasks * TASK_SECONDS / BLOCK_SECONDS / JOBS)
    wall, cpu = time.perf_counter(), time.process_time()
    sd.sweep(
        "birth_death",
        times=[5, 10],
        theta="theta2",
        M0=range(1, JOBS + 1),
        samples=blocks_per_job * BLOCK_SIZE,
        store=store,
        client=client,
        progress=False,
    )
    blocks = JOBS * blocks_per_job
    return blocks / (time.perf_counter() - wall), blocks / (time.process_time() - cpu)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tasks", type=int, default=10_000)
    parser.add_argument("--threads", type=int, default=64, help="that the workers claim to have")
    arguments = parser.parse_args()

    install_instant_estimator()
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=arguments.threads, **options) as cluster,
        Client(cluster) as client,
        tempfile.TemporaryDirectory() as folder,
    ):
        client.run(install_instant_estimator)
        measure(client, 100, Path(folder, "warm.zarr"))
        rates = measure(client, arguments.tasks, Path(folder, "timed.zarr"))
    for label, blocks in zip(("of wall time", "of driver and scheduler CPU"), rates, strict=True):
        cores = blocks * BLOCK_SECONDS
        print(f"{cores / TASK_SECONDS:6.0f} tasks per second {label}: enough for {cores:.0f} cores")


if __name__ == "__main__":
    main()
