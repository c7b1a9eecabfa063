"""Functions of means, time averages and firings, against closed forms and the master equation."""

import json
from pathlib import Path

import numpy as np
import pytest

import sensdask as sd
from tests.toys import assert_same_estimates

pytestmark = pytest.mark.filterwarnings("ignore::sensdask.SensdaskWarning")
FOLDER = Path(__file__).parents[2] / "cases" / "statistics"
CASES = json.loads((FOLDER / "expected.json").read_text())
BIRTH_DEATH = "make: => X; k\n X => ; g*X\n X = 0; k = 8; g = 1; c = 3"


@pytest.fixture
def sweep(client):
    def run(model, **settings):
        model = sd.Model.from_antimony(model) if isinstance(model, str) else model
        common = {"methods": "auto", "seed": 1, "progress": False, "client": client}
        return sd.sweep(model, **common | settings).squeeze()

    return run


def assert_right(results, truth, precision=0.15):
    assert results.reliable.all()
    assert np.all(np.abs(results.sensitivity - truth) <= 4 * results.stderr + 1e-9)
    assert np.all(results.stderr <= precision * np.abs(truth).max())


@pytest.mark.parametrize("method", ["auto", "eipa"])
@pytest.mark.parametrize("name", CASES)
def test_cases_with_exact_values(name, method, sweep):
    case = CASES[name]
    model = FOLDER / ("firings.ant" if name == "firings" else "bursty_gene.ant")
    settings = {"outputs": case["output"], "times": case["time"], "rtol": 0.1}
    results = sweep(model, methods=method, theta=list(case["sensitivity"]), **settings)
    assert_right(results, list(case["sensitivity"].values()))
    assert np.all(np.abs(results.expectation - case["mean"]) < 4 * results.expectation_stderr)
    assert np.all(results.bias_estimate <= 0.3 * results.stderr)


@pytest.mark.parametrize("method", ["auto", "eipa", "cgt"])
def test_several_statistics_at_several_times(method, sweep):
    """X is Poisson, with the mean k (1 - exp(-t))."""
    outputs = ["X", "var(X)", "c*mean(X)^2", "var(firings(make))", "time_average(k*X)", "std(X)"]
    t = np.array([0, 0.5, 2])
    rise, average = -np.expm1(-t), 1 + np.expm1(-t[1:]) / t[1:]
    results = sweep(BIRTH_DEATH, methods=method, outputs=outputs, times=t, theta=["k", "c"])
    by_k = [rise, rise, 48 * rise**2, t, [0, *16 * average], np.sqrt(rise / 32)]
    for output, truth in zip(outputs, by_k, strict=True):
        assert_right(results.sel(theta="k", output=output), truth)
    assert_right(results.sel(theta="c"), np.outer([0, 0, 64, 0, 0, 0], rise**2))


@pytest.mark.parametrize("method", ["auto", "eipa"])
def test_a_variance_survives_a_mean_of_a_billion(method, sweep):
    results = sweep("=> X; k\n X = 1e9; k = 4", methods=method, outputs="var(X)", times=[1, 2])
    assert_right(results, [1, 2])
    assert np.all(np.abs(results.expectation - [4, 8]) < 4 * results.expectation_stderr)


@pytest.mark.parametrize("method", ["auto", "eipa", "ecfd", "ecrp"])
def test_the_share_of_time_above_a_threshold(method, sweep):
    """One arrival at rate k: the share is 1 - (1 - exp(-k))/k."""
    model = "=> X; k\n X = 0; k = 1"
    results = sweep(model, methods=method, outputs="time_average(X > 0)", times=1, samples=40_000)
    assert_right(results, 1 - 2 / np.e)


@pytest.mark.parametrize("method", ["auto", "eipa"])
@pytest.mark.parametrize("law", ["k", "k*(1 + 1e-9*sin(time))"], ids=["exact", "thinned"])
def test_a_pair_starts_with_the_integral_up_to_its_start(law, method, sweep):
    """The integral of 1 + X has the mean 1 + k/2 and the variance k/3. At k = 0 pairs serve."""
    outputs = ["time_average(1 + X)^2", "X*time_average(1 + X)"]
    settings = {"methods": method, "outputs": outputs, "times": 1, "values": {"k": [0, 1]}}
    results = sweep(f"=> X; {law}\n X = 0; k = 1", **settings).transpose("k_value", "output")
    assert_right(results, [[4 / 3, 1.5], [11 / 6, 2.5]], precision=0.02)


def test_time_averages_follow_events_and_rates_that_vary(sweep):
    model = "=> X; k*time\n at (time > 1): X = 0\n X = 0; k = 6"
    results = sweep(model, methods=["auto", "eipa"], outputs="time_average(X)", times=2)
    assert_right(results, (1 / 6 + 2 / 3) / 2, precision=0.02)


def test_firings_of_a_reversible_reaction_are_net(sweep):
    model = "turn: A -> B; a*A - b*B\n A = 20; B = 0; a = 1; b = 1"
    results = sweep(model, outputs="firings(turn)", times=1, theta="a")
    assert_right(results, 5 + 5 * np.exp(-2))


def test_one_more_molecule_changes_a_statistic_by_a_finite_amount(sweep):
    model, p = "X => ; g*X\n X = 2; g = 1", np.exp(-1)
    results = sweep(model, outputs=["mean(X)^2", "var(X)"], times=1, theta="init(X)")
    assert_right(results, [5 * p**2, p * (1 - p)])


def test_a_denominator_near_zero_is_not_reliable(sweep):
    model = "=> X; k\n => Y; b\n X = 0; Y = 0; k = 5; b = 5.001"
    outputs = ["1/mean(X - Y)", "1/mean(X + Y)"]
    results = sweep(model, methods="eipa", outputs=outputs, times=1, theta="k")
    assert results.reliable.values.tolist() == [False, True]


def test_an_undefined_statistic_at_time_zero_does_not_hold_up_a_tolerance(sweep):
    results = sweep(BIRTH_DEATH, outputs="cv(X)", times=[0, 1], theta="k", rtol=0.1)
    assert results.converged.values.tolist() == [False, True]
    assert np.isnan(results.sensitivity[0]) and results.samples.max() < 100_000


@pytest.mark.parametrize("times", [2, "steady"])
def test_resuming_gives_the_result_of_one_run(times, sweep, tmp_path):
    settings = {"outputs": ["fano(X)", "X"], "times": times, "theta": ["k", "g"]}
    store = tmp_path / "s.zarr"
    sweep(BIRTH_DEATH, samples=1500, store=store, **settings)
    resumed = sweep(BIRTH_DEATH, samples=20_000, store=store, **settings)
    assert_same_estimates(resumed, sweep(BIRTH_DEATH, samples=20_000, **settings))
    stored = sd.open_results(store)
    assert "fano(X)" in stored.output and len(sd.to_table(stored)) == 4
    assert json.loads(stored.attrs["settings"])["times"] in ([2], "steady")
    sd.plot_ranked(stored.sel(output="X"))


def test_standard_errors_match_the_spread_over_seeds(sweep):
    """Without the covariances, the first would be far too large, and so would the second."""
    settings = {"outputs": ["mean(X^2)/mean(X)", "X"], "times": 1, "theta": "g", "samples": 500}
    runs = [sweep(BIRTH_DEATH, methods="eipa", seed=seed, **settings) for seed in range(100)]
    relative = [sd.relative_sensitivity(run) for run in runs]
    for results, name in ((runs, "sensitivity"), (relative, "relative_sensitivity")):
        spread = np.std([each[name] for each in results], axis=0)
        reported = np.mean([each.stderr for each in results], axis=0)
        assert np.all(np.abs(spread / reported - 1) < 4 / np.sqrt(200))


def test_simulate_gives_statistics(client):
    model, options = sd.Model.from_antimony(BIRTH_DEATH), {"client": client, "progress": False}
    results = sd.simulate(model, outputs=["fano(X)", "X"], times="steady", seed=1, **options)
    assert np.all(np.abs(results.expectation.squeeze() - [1, 8]) < 4 * results.stderr.squeeze())
    assert np.isnan(results["variance"][0]).all()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"outputs": "X - mean(X)"}, r"Write mean\(X\)"),
        ({"outputs": "mean((X - mean(X))^2)"}, "inside a mean"),
        ({"outputs": "max(mean(X), 3)"}, "smooth"),
        ({"outputs": "time_average(X*time)"}, "without time"),
        ({"outputs": "firings(mak)"}, "Did you mean 'make'"),
        ({"outputs": "var(X)", "methods": "ecfd"}, "ecfd cannot do var"),
        ({"outputs": "var(X)", "methods": "multilevel", "rtol": 0.1}, "multilevel cannot do var"),
        ({"outputs": "time_average(X)", "methods": "tauipa", "tau_max": 0.1}, "a time average"),
        ({"outputs": "time_average(X > c)", "theta": "c"}, "condition"),
        ({"outputs": "firings(make)", "times": "steady"}, "rate law"),
        ({"times": [1, "steady"]}, "stands alone"),
        ({"times": "steady", "methods": "ecfd"}, "cannot do times"),
    ],
)
def test_refusals(settings, words, sweep):
    with pytest.raises(sd.SettingsError, match=words):
        sweep(BIRTH_DEATH, **{"times": 1} | settings)
