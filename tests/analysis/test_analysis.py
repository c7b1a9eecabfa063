import numpy as np
import pytest
import xarray as xr

from sensdask.analysis.summaries import (
    confidence_interval,
    rank_parameters,
    relative_error,
    relative_sensitivity,
    to_table,
)
from sensdask.errors import SensdaskWarning, SettingsError
from tests.analysis.synthetic import changed, synthetic, unstarted


def test_intervals_use_students_t():
    results = changed(synthetic(theta=["many", "few"]), {"theta": "few"}, samples=5)
    interval = confidence_interval(results, 0.99).squeeze()
    np.testing.assert_allclose(interval.upper + 100, [0.5 * 2.5763, 0.5 * 4.6041], rtol=1e-4)
    np.testing.assert_allclose(interval.lower + interval.upper, -200)


def test_intervals_say_where_they_cannot_be_trusted():
    results = unstarted(synthetic(theta=["a", "b", "c"]), theta="c")
    with pytest.warns(SensdaskWarning, match="cannot be trusted"):
        interval = confidence_interval(changed(results, {"theta": "b"}, reliable=False)).squeeze()
    assert interval.reliable.values.tolist() == [True, False, False]
    assert interval.lower.isnull().values.tolist() == [False, False, True]


@pytest.mark.parametrize("level", [95, 0, 1, np.nan, "0.9"])
def test_a_level_is_a_probability(level):
    with pytest.raises(SettingsError, match="between 0 and 1"):
        confidence_interval(synthetic(), level)


def test_other_input_is_refused_by_name():
    with pytest.raises(SettingsError, match="not a DataArray"):
        to_table(synthetic().sensitivity)
    with pytest.raises(SettingsError, match="lack stderr"):
        confidence_interval(synthetic()[["sensitivity"]])


@pytest.mark.parametrize(
    "reference",
    [
        None,
        "eipa",
        -100,
        {"k": -100.0, "other": 1.0},
        xr.DataArray([-7, -100], coords={"time": [5, 10]}),
        synthetic(method=["ecfd", "auto"], stderr=lambda cell: 0.1 if "h" in cell else 0.2),
    ],
)
def test_relative_error_is_the_papers_percentage(reference):
    results = synthetic(method=["tauipa", "ecfd", "eipa"], tau_max=[0.5])
    error = relative_error(results, reference).relative_error.squeeze()
    np.testing.assert_allclose(error[:2], [10, 3])


def test_a_reference_has_no_error_against_itself_and_its_noise_counts():
    error = relative_error(synthetic(method=["tauipa", "eipa"], tau_max=[0.5])).squeeze()
    np.testing.assert_allclose(error.stderr, [np.hypot(0.5, 0.9 * 0.5), np.nan])
    assert np.isnan(error.relative_error[1])


def test_a_reference_at_or_near_zero_gives_no_reliable_error():
    means = {"zero": 0, "near": 1}
    results = synthetic(
        lambda cell: means[cell["theta"]] + ("h" in cell), method=["ecfd", "eipa"], theta=[*means]
    )
    error = relative_error(results).sel(estimator="ecfd").squeeze()
    np.testing.assert_allclose(error.relative_error, [np.nan, 100])
    assert not error.reliable.any()


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        (None, "no estimate by an unbiased method"),
        ("ecdf", "Did you mean 'ecfd'"),
        (-100, "vary along time"),
        (xr.DataArray([1.0, 2.0], dims="time"), "needs a coordinate for time"),
        (xr.DataArray(1.0, coords={"time": 7}), "none of these cells"),
        (synthetic(time=[5.0], k_value=[1, 2]), "varies along k_value"),
        (synthetic(M0=[5, 10]).sensitivity, "several values"),
        ([1, 2], "must be a number"),
    ],
)
def test_an_ambiguous_reference_is_refused(reference, message):
    with pytest.raises(SettingsError, match=message):
        relative_error(synthetic(method=["ecfd"], time=[5.0, 10.0]), reference)


def test_a_reference_for_one_time_is_not_used_for_another():
    results = synthetic(method=["ecfd"], time=[5.0, 10.0])
    error = relative_error(results, synthetic().sel(time=10)).relative_error.squeeze()
    np.testing.assert_allclose(error, [np.nan, 3])


def test_finite_differences_borrow_the_expectation_of_paths_like_their_own():
    results = synthetic(method=["eipa", "tauipa", "ecfd", "taucfd"], tau_max=[0.5, 1.0])
    scaled = relative_sensitivity(unstarted(results, method="tauipa", tau_max=1.0)).squeeze()
    expected = [[-100 / 50, -100 / 50], [-90 / 55, np.nan], [-97 / 50] * 2, [-87 / 55, -77 / 50]]
    np.testing.assert_allclose(scaled.relative_sensitivity, 2 * np.array(expected))
    assert scaled.expectation_from.sel(estimator="taucfd").values.tolist() == ["tauipa", "eipa"]
    # Errors on shared paths add; those of independent jobs add in squares.
    np.testing.assert_allclose(
        scaled.stderr[[0, 2], 0], [(0.5 + 0.2) / 25, np.hypot(0.5, 0.194) / 25]
    )


def test_exact_differences_do_not_borrow_from_leaps():
    results = synthetic(method=["tauipa", "ecfd"], tau_max=[0.5])
    with pytest.warns(SensdaskWarning, match="No relative sensitivity for ecfd"):
        scaled = relative_sensitivity(results).squeeze()
    assert scaled.relative_sensitivity.isnull().values.tolist() == [False, True]
    with pytest.raises(SettingsError, match="finite differences"):
        relative_sensitivity(results.sel(estimator="ecfd"))


def test_an_expectation_at_or_near_zero_gives_no_reliable_ratio():
    results = changed(synthetic(output=["zero", "near"]), {"output": "zero"}, expectation=0)
    scaled = relative_sensitivity(changed(results, {"output": "near"}, expectation=0.2)).squeeze()
    np.testing.assert_allclose(scaled.relative_sensitivity, [np.nan, -1000])
    assert not scaled.reliable.any()


def test_parameters_are_ranked_by_magnitude_within_each_problem():
    means = {"a": 30, "b": -25, "c": 14.9, "d": 1}  # at the values 2, 3, 4 and 5
    results = synthetic(
        lambda cell: means[cell["theta"]], theta=[*means], time=[1.0, 2.0], tau_max=[0.1, 0.2]
    )
    ranking = rank_parameters(unstarted(results, theta="d", time=2.0))
    assert list(ranking.theta) == ["b", "a", "c", "d"] * 2
    assert list(ranking["rank"].fillna(0)) == [1, 2, 3, 4, 1, 2, 3, 0]
    assert list(ranking.clear_of_next[:4]) == [True, False, True, False]
    assert list(rank_parameters(results, relative=False).theta[:4]) == ["a", "b", "c", "d"]


def test_a_tidy_table_has_every_cell_or_every_estimate():
    results = synthetic(method=["eipa", "tauipa"], tau_max=[0.25, 0.5])
    assert list(to_table(results).sensitivity) == [-100, -100, -95, -90]
    np.testing.assert_array_equal(to_table(results, distinct=True).tau_max, [np.nan, 0.25, 0.5])


def test_the_order_of_dimensions_does_not_matter():
    results = synthetic(
        noise=np.random.default_rng(1), method=["eipa", "ecfd"], theta=["a", "b"], time=[1.0, 2.0]
    )
    for analyse in (confidence_interval, relative_error, relative_sensitivity):
        expected = analyse(results)
        xr.testing.assert_allclose(
            analyse(results.transpose()).transpose(*results.sensitivity.dims), expected
        )


@pytest.mark.filterwarnings("error")
def test_a_selection_may_drop_its_labels():
    scaled = relative_sensitivity(synthetic().squeeze(drop=True))
    assert scaled.relative_sensitivity.item() == pytest.approx(-4)
