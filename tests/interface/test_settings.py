import json

import numpy as np
import pytest

import sensdask as sd
from tests.toys import assert_same_estimates

LEAPING = {"methods": "tauipa", "tau_max": 0.5}


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"methods": "eipaa"}, "Did you mean 'eipa'"),
        ({"methods": "eipa, ecfd"}, "as a list"),
        ({"method": "eipa"}, "Did you mean 'methods'"),
        ({"system_size": 10}, "Give it to load_model"),
        ({"taumax": 1}, "Did you mean 'tau_max'"),
        ({"theta": "kk"}, "Did you mean 'k'"),
        ({"theta": 0.1}, "theta must be text"),
        ({"outputs": "x"}, "Did you mean 'X'"),
        ({"values": {"G": 1}}, "Did you mean 'g'"),
        ({"values": {"X": 1}}, "X is a species"),
        ({"values": {"k": [1, np.nan]}}, "values.k must be a finite"),
        ({"values": [1]}, "values must map"),
        ({"methods": "tauipa"}, "needs a finite tau_max"),
        (LEAPING | {"tau_max": [0.5, np.inf]}, "needs a finite tau_max"),
        (LEAPING | {"aux_tau_max": np.inf}, "needs a finite aux_tau_max"),
        (LEAPING | {"tau_max": np.nan}, "tau_max must be positive"),
        (LEAPING | {"scheme": "midpont"}, "Did you mean 'midpoint'"),
        (LEAPING | {"epsilon": 0.1}, "epsilon is the tolerance of the adaptive"),
        (LEAPING | {"scheme": "adaptive", "epsilon": 3}, "between 0 and 1"),
        ({"methods": "taucrp", "scheme": "adaptive"}, "'adaptive' does not go with .* taucrp"),
        ({"methods": "eipa", "scheme": "midpoint"}, "'midpoint' does not go with .* eipa"),
        ({"times": None}, "times is missing"),
        ({"times": []}, "times is an empty list"),
        ({"times": [1, -1]}, "times must be zero or positive"),
        ({"times": np.inf}, "times must be a finite"),
        ({"times": [[1, 2]]}, "times must be one number"),
        ({"M0": -1}, "M0 must be positive"),
        ({"samples": 0}, "samples must be a positive whole"),
        ({"samples": 10.5}, "samples must be a positive whole"),
        ({"samples": True}, "samples must be a number"),
        ({"samples": "1,000"}, "samples must be a number"),
        ({"samples": 1e30}, "less than 2"),
        ({"samples": 10**400}, "too large"),
        ({"seed": -1}, "seed must be a whole"),
        ({"rtol": 0}, "rtol or atol must be positive"),
        ({"atol": -1}, "atol must be zero or positive"),
        ({"workers": 0, "client": None}, "workers must be a positive"),
        ({"methods": "ecfd", "theta": "g", "h": 0.3}, "takes g from 0.1 to -0.05.*below 0.2"),
        ({"methods": "ecfd", "h": 1, "values": {"k": [10, 0.1]}}, "takes k from 0.1 to -0.4"),
        ({"methods": "ecfd", "h": 1, "values": {"k": 0}}, "use eipa"),
        ({"methods": "ecfd", "values": {"k": 0}}, "k is 0.*Give h"),
        ({"methods": "ecfd", "h": 1e-20}, "lost in the rounding"),
        ({"values": {"k": range(2000), "g": range(2000)}}, "4,000,000 cells.*2,000,000"),
        ({"values": {"k": range(400), "g": range(400)}}, "160,000 jobs.*100,000"),
        ({"M0": range(1, 10**12)}, "more than 2,000,000 values"),
    ],
)
def test_bad_settings_fail_before_any_work(toys, tmp_path, keywords, message):
    with pytest.raises(sd.SensdaskError, match=message):
        toys.sweep(**keywords, store=tmp_path / "s.zarr")
    assert not toys.pilots and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("reaction", "p", "h", "is_refused"),
    [
        ("=> X; exp(p)", 0, 1, False),
        ("=> X; 5 + p*X", 0, 0.2, False),  # negative only at counts that may never be reached
        ("=> X; 1/(1 + X^2)^p", 0.1, 1, False),
        ("=> X; -p", -1, 1, False),
        ("X => ; p*X", 0.1, 0.2, False),
        ("=> X; -p", -1, 3, True),
        ("=> X; 1 - p", 0.9, 0.4, True),
        ("X => ; (1 - p)*X", 0.9, 0.4, True),
        ("2 X => ; p*X*(X - 1)", 0.1, 1, True),
        ("=> X; piecewise(p, time > 0.5, 0)", 0.1, 1, True),
    ],
)
def test_h_is_refused_only_where_a_rate_turns_negative(toys, reaction, p, h, is_refused):
    model = f"{reaction} \n => X; 1 \n X = 0; p = {p}"
    if is_refused:
        with pytest.raises(sd.SettingsError, match="is negative"):
            toys.sweep(model, methods="ecfd", theta="p", h=h)
    else:
        assert toys.sweep(model, methods="ecfd", theta="p", h=h).done.all()


@pytest.mark.parametrize(
    ("method", "setting", "value"),
    [
        ("eipa", "tau_max", 0.5),
        ("eipa", "h", [0.1, 0.2]),
        ("eipa", "scheme", "euler"),
        ("eipa", "epsilon", 0.1),
        ("eipa", "aux_tau_max", 0.5),
        ("ecfd", "M0", 5),
        ("ecfd", "pilot_paths", 100),
    ],
)
def test_a_setting_that_no_method_uses_warns(toys, method, setting, value):
    with pytest.warns(sd.SensdaskWarning, match=f"{setting} has no effect.*{method}") as caught:
        toys.sweep(methods=method, **{setting: value})
    assert len(caught) == 1


@pytest.mark.filterwarnings("error")
def test_recorded_settings_can_be_repeated_without_a_warning(toys):
    first = toys.sweep(methods="ecfd")
    assert_same_estimates(first, toys.sweep(**json.loads(first.attrs["settings"])))


def test_settings_may_be_spelt_in_many_ways(toys):
    clean = toys.sweep(methods="tauipa", tau_max=[0.5], M0=10, times=[1, 2], samples=300)
    typed = toys.sweep(
        methods=("τIPA", "tau-IPA ", "tauIPA"),
        tau_max=clean.tau_max,
        M0=10.0,
        times=np.array([2, 1, 2]),
        samples=3e2,
        seed=np.int64(1),
        theta=clean.theta[0],
    )
    assert_same_estimates(clean, typed)


def test_exact_methods_ignore_the_leap_settings_of_the_others(toys):
    results = toys.sweep(methods=["eipa", "tauipa"], scheme="adaptive")
    assert results.done.all()
    assert {(job.method, job.scheme) for job in toys.pilots} == {
        ("eipa", None),
        ("tauipa", "adaptive"),
    }
