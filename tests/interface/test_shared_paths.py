"""Jobs whose thetas share paths: one that fails leaves the others, and stages resume."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest

import sensdask as sd
from tests.toys import assert_same_estimates

pytestmark = pytest.mark.filterwarnings("ignore::sensdask.SensdaskWarning")
DECAY = 1 - np.exp(-1)


def failing(text, client, **settings):
    model = sd.Model.from_antimony(f"=> X; k\n X => ; X\n X = 0; Y = 0; k = 5\n {text}")
    common = {"outputs": "X + Y", "times": 1, "samples": 20_000, "seed": 1, "progress": False}
    with pytest.raises(sd.SimulationError) as raised:
        sd.sweep(model, client=client, **common | settings)
    return raised.value.results.squeeze(), str(raised.value)


@pytest.mark.parametrize(
    ("methods", "text", "words"),
    [
        (["gt", "cgt", "guided"], "=> Y; a\n => Y; b\n a = 0; b = 0", "would be biased"),
        (["cgt", "auto"], "=> Y; min(a, 2) + min(b, 2)\n a = 2; b = 2", "no derivative"),
        (["auto"], "=> Y; a - Y\n => Y; b - Y\n a = 1; b = 1", "auxiliary path"),
    ],
)
def test_thetas_that_a_method_cannot_do_leave_the_others(methods, text, words, client, tmp_path):
    settings = {"methods": methods, "theta": ["a", "k", "b"], "store": tmp_path / "s.zarr"}
    for _ in ("at first", "on resuming"):
        results, message = failing(text, client, **settings)
        assert words in message and "for a" in message and "for b" in message
        others, bad = results.sel(theta="k"), results.sel(theta=["a", "b"])
        assert others.done.all() and others.reliable.all() and not bad.reliable.any()
        assert (abs(others.sensitivity - DECAY) < 4 * others.stderr).all()
        assert (others.stderr < 0.05).all()


def test_a_kink_in_an_output_fails_only_its_theta(client):
    results, message = failing(
        "a = 3", client, methods="cgt", theta=["k", "a"], outputs="min(X, a)"
    )
    assert "no derivative by a" in message
    assert results.done.values.tolist() == [True, False]


def test_a_kink_met_late_keeps_the_samples_so_far(client):
    """One path in 150,000 reaches X = 14, where a has its kink."""
    text, settings = "=> Y; 1 + min(X, a)\n a = 14", {"methods": "cgt", "samples": 1_000_000}
    results = failing(text, client, theta=["k", "a"], pilot_paths=1, **settings)[0]
    assert results.samples.sel(theta="k") == 1_000_000 > results.samples.sel(theta="a")
    truth = DECAY + np.exp(-1)  # Y adds the integral of X
    assert abs(results.sensitivity.sel(theta="k") - truth) < 4 * results.stderr.sel(theta="k")


def test_a_job_that_grows_through_stages_equals_a_fresh_one(client, tmp_path):
    common = {"times": 10, "methods": "auto", "seed": 1, "client": client, "progress": False}
    for samples in (700, 90_000, 250_000):
        grown = sd.sweep("birth_death", samples=samples, store=tmp_path / "s.zarr", **common)
    assert_same_estimates(grown, sd.sweep("birth_death", samples=250_000, **common))
    early = sd.sweep("birth_death", samples=30_000, **common)
    assert (grown.rsd < 0.8 * early.rsd).all()


@pytest.mark.parametrize("name", ["auto-format-1", "store-format-2", "store-format-3"])
def test_a_released_store_of_auto_opens_and_grows(name, client, tmp_path):
    """These archives are never written again."""
    shutil.unpack_archive(Path(__file__).with_name(f"{name}.zip"), tmp_path)
    stored = sd.open_results(tmp_path)
    model = sd.Model.from_json(json.loads(stored.attrs["model"]))
    keywords = json.loads(stored.attrs["settings"]) | {"store": tmp_path, "client": client}
    assert_same_estimates(sd.sweep(model, **keywords, progress=False), stored)
    with warnings.catch_warnings(action="ignore"):
        more = sd.sweep(model, **keywords | {"samples": 200_000}, progress=False)
    found = more.sel(estimator="auto", output="X", time=10).squeeze()
    assert (more.samples == 200_000).all() and found.reliable.all()
    assert (abs(found.sensitivity - [10 * DECAY, -264.2411]) < 4 * found.stderr).all()
    assert (found.stderr < stored.stderr.sel(estimator="auto", output="X", time=10) / 2).all()
