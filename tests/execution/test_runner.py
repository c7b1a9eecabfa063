"""The runner without Dask."""

import subprocess
import sys
from threading import Event

import numpy as np

import sensdask as sd
from sensdask.estimators import registry
from sensdask.estimators.pilot import Block, Stage
from sensdask.execution.runner import run_here
from sensdask.interface.request import sweep_request
from sensdask.interface.resume import start
from tests.direct import assert_agrees, job_for
from tests.toys import assert_same_estimates


def test_it_gives_what_a_cluster_gives_through_stages_and_to_a_tolerance(client):
    model = sd.load_model("birth_death")
    given = {"methods": ["auto", "eipa"], "outputs": "cv(X)", "times": 2, "rtol": 0.01, "seed": 1}
    given |= {"theta": "theta1", "samples": 300_000}
    works, results = start(model, sweep_request(model, given))
    for work in works:
        results.update(run_here(work, Event()))
    assert_same_estimates(
        results.dataset(), sd.sweep(model, **given, client=client, progress=False)
    )


def test_it_imports_no_dask_cluster():
    code = "import sys, sensdask.execution.runner; sys.exit('distributed' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_guide_serves_another_job_without_bias():
    def job(g):
        return job_for(f"=> X; 20\n X => ; g*X\n X = 0; g = {g}", "auto", "X", 1, "g")

    seeds = np.random.SeedSequence(0).spawn(2)
    guide = registry.prepare(job(1.0), Stage(seeds[0]), Event()).tuning
    found = registry.sample(job(1.2), guide, Block(seeds[1], 10_000), Event()).sensitivity
    assert_agrees(found, 20 * (2.2 * np.exp(-1.2) - 1) / 1.44, power=0.02)
