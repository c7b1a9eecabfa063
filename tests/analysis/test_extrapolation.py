import warnings

import numpy as np
import pytest

from sensdask.analysis.extrapolation import extrapolate
from sensdask.errors import SensdaskWarning, SettingsError
from tests.analysis.synthetic import changed, synthetic, unstarted

pytestmark = pytest.mark.filterwarnings("error")
STEPS = [0.25, 0.5, 1.0]


def parabola(cell):
    tau = cell.get("tau_max", 0)
    return -100 + 20 * tau - 8 * tau**2


def test_two_steps_give_richardsons_line_and_say_that_the_order_is_unchecked():
    with pytest.warns(SensdaskWarning, match="order of the bias unchecked"):
        fit = extrapolate(synthetic(method=["tauipa"], tau_max=[0.5, 0.25])).squeeze()
    assert float(fit.sensitivity) == pytest.approx(-100)
    assert float(fit.stderr) == pytest.approx(0.5 * np.sqrt(5))
    np.testing.assert_allclose(fit.bias, [10, 5])
    np.testing.assert_allclose(fit.bias_stderr, [np.sqrt(2), np.sqrt(0.5)])
    assert "unchecked" in fit.notes[0]


def test_three_steps_give_a_parabola_for_tau_methods_only():
    fit = extrapolate(synthetic(parabola, method=["eipa", "tauipa"], tau_max=STEPS))
    assert list(fit.estimator) == ["tauipa"]
    assert "tau_max" not in fit.sensitivity.dims
    np.testing.assert_allclose(fit.sensitivity, -100)
    np.testing.assert_allclose(fit.bias.squeeze(), [4.5, 8, 12])


def test_error_bars_match_the_scatter_of_repeated_fits():
    repeats = 1000
    results = synthetic(
        parabola,
        lambda cell: 0.1 / cell["tau_max"],
        np.random.default_rng(1),
        method=["tauipa"],
        theta=[f"k{i}" for i in range(repeats)],
        tau_max=[0.125, *STEPS],
    )
    with warnings.catch_warnings(action="ignore"):  # one fit in 1,000 is rejected by chance
        fit = extrapolate(results)
    assert fit.reliable.mean() > 0.99
    true_bias = 20 * fit.tau_max - 8 * fit.tau_max**2
    for z in ((fit.sensitivity + 100) / fit.stderr, (fit.bias - true_bias) / fit.bias_stderr):
        assert (abs(z.mean("theta")) < 4 / np.sqrt(repeats)).all()
        assert (abs(z.std("theta") - 1) < 4 / np.sqrt(2 * repeats)).all()


def test_a_partial_store_is_fitted_with_the_steps_that_it_has():
    results = synthetic(method=["tauipa"], theta=["all", "two", "one"], tau_max=STEPS)
    results = unstarted(unstarted(results, theta="two", tau_max=1), theta="one", tau_max=[0.5, 1])
    with pytest.warns(SensdaskWarning, match="unchecked"):
        fit = extrapolate(results).squeeze()
    np.testing.assert_allclose(fit.sensitivity, [-100, -100, np.nan])
    assert fit.steps.values.tolist() == [3, 2, 0]
    assert fit.reliable.values.tolist() == [True, True, False]


def test_a_structural_zero_stays_zero_and_an_unreliable_step_spoils_the_fit():
    results = synthetic(lambda cell: 0, lambda cell: 0, method=["tauipa"], tau_max=STEPS)
    fit = extrapolate(results)
    assert (fit.sensitivity.item(), fit.stderr.item(), fit.reliable.item()) == (0, 0, True)
    assert not extrapolate(changed(results, {"tau_max": 0.5}, reliable=False)).reliable.item()


def test_steps_that_no_parabola_fits_are_unreliable():
    results = synthetic(method=["tauipa"], tau_max=[*STEPS, 2.0])
    with pytest.warns(SensdaskWarning, match="does not fit"):
        assert not extrapolate(changed(results, {"tau_max": 0.5}, sensitivity=0)).reliable.item()


def test_a_step_longer_than_the_time_is_left_out():
    results = synthetic(method=["tauipa"], tau_max=[*STEPS, 50.0])
    with pytest.warns(SensdaskWarning, match="longer than the time"):
        fit = extrapolate(changed(results, {"tau_max": 50}, sensitivity=0)).squeeze()
    assert float(fit.sensitivity) == pytest.approx(-100)
    assert float(fit.bias_stderr[-1]) == pytest.approx(np.hypot(0.5, fit.stderr))


@pytest.mark.parametrize(
    ("axes", "note"),
    [
        ({"method": ["taucfd"]}, "bias from h remains"),
        ({"aux_tau_max": 0.1}, "aux_tau_max is held fixed"),
        ({"tau_max": [1.0, 2.0, 4.0]}, "does not divide the time"),
    ],
)
def test_what_the_fit_leaves_out_is_said(axes, note):
    with pytest.warns(SensdaskWarning, match=note):
        extrapolate(synthetic(**{"method": ["tauipa"], "tau_max": STEPS} | axes))


def test_only_fixed_step_schemes_are_fitted():
    results = synthetic(method=["tauipa"], tau_max=STEPS, scheme=["adaptive", "midpoint"])
    assert list(extrapolate(results).scheme) == ["midpoint"]
    with pytest.raises(SettingsError, match="Only fixed steps"):
        extrapolate(results.sel(scheme="adaptive"))
    with pytest.raises(SettingsError, match="which scheme"):
        extrapolate(results.sel(scheme="adaptive", drop=True))


def test_results_without_two_steps_are_refused():
    results = synthetic(method=["eipa", "tauipa"], tau_max=STEPS)
    with pytest.raises(SettingsError, match="no estimate by a tau method"):
        extrapolate(results.sel(estimator="eipa"))
    for one_step in (0.5, [0.5], [0.5, 0.5]):
        with pytest.raises(SettingsError, match="two or more tau_max"):
            extrapolate(results.sel(tau_max=one_step))
