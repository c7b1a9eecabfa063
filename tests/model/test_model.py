import json
import pickle

import numpy as np
import pytest

from sensdask.errors import ModelError, SensdaskWarning, SettingsError
from sensdask.model.loading import load_model
from sensdask.model.model import Model, Reaction
from sensdask.model.structure import fingerprint, initial_state
from sensdask.symbolic.algebra import evaluate
from sensdask.symbolic.derivative import derivative

RICH = """
compartment V = 2; species A in V, B in V, $S in V
function mm(s, v, K) v*s/(K + s) end
turn: A -> B; V*(mm(A, v, K) - back*B)
feed: S => A; k*S*piecewise(1, time < T, 0)
A = 5; B = 0; S = 0.25; v = 1; K = 2; back = 2*k; k = 1; T = 3; never = inf; total := A + B
dose: at (time >= 4), priority = 1: v = 0, A = A + 1
"""


def test_python_and_antimony_give_the_same_network():
    reactions = [Reaction("=> X", "theta1"), Reaction("X => ∅", "theta2*X", name="death")]
    model = Model({"X": np.int64(0)}, {"theta1": 10, "theta2": 0.1}, reactions)
    assert fingerprint(model.network) == fingerprint(load_model("birth_death").network)
    assert [channel.name for channel in model.network.channels] == ["_J0", "death"]


def test_a_change_is_net():
    model = Model({"A": 1, "B": 0, "E": 1}, {}, [Reaction("r: A + A + E => E + 3B", "A*(A - 1)")])
    assert model.network.channels[0].change == {"A": -2, "B": 3}


@pytest.mark.parametrize(
    "species, parameters, reactions, cause",
    [
        ({"X": 0.5}, {}, None, r"X is 0.5, which is not a whole count.*system_size"),
        ({"X": 1e-15}, {}, None, "not a whole count"),
        ({"X": 1e12 + 0.5}, {}, None, "not a whole count"),
        ({"X": -1}, {}, None, "X is -1"),
        ({"X": 6e20}, {}, None, "X .* beyond the largest exact count"),
        ({"X": None}, {}, None, "number for the value of X"),
        ({"X": 1}, {"k": float("nan")}, None, "number for the value of k"),
        ({"X": 1}, {"a": "b", "b": "a"}, None, "circle"),
        ({"X": 1}, {"X": 1}, None, "both a species and a parameter"),
        ({"X": 1, "a b": 1}, {}, None, "cannot be a name"),
        (["X"], {}, None, "must map names"),
        ({"X": 1}, {}, [], "no reactions"),
        ({"X": 1}, {}, ["X =>"], "not a reaction"),
        ({"X": 1}, {}, [Reaction("X", "1")], "one arrow"),
        ({"X": 1}, {}, [Reaction("x =>", "1")], "Did you mean 'X'"),
        ({"X": 1}, {}, [Reaction("X + =>", "1")], "Cannot read"),
        ({"X": 1}, {}, [Reaction("1.5 X =>", "X")], "stoichiometry of X"),
        ({"X": 1}, {}, [Reaction("X => X", "X")], "changes a count"),
        ({"X": 1}, {"kf": 1}, [Reaction("X =>", "k*X")], "Did you mean 'kf'"),
        ({"X": 1}, {}, [Reaction("X =>", "X", "r")] * 2, "2 reactions are named r"),
    ],
)
def test_bad_models_are_refused(species, parameters, reactions, cause):
    with pytest.raises(ModelError, match=cause):
        Model(species, parameters, [Reaction("=> X", 1)] if reactions is None else reactions)


@pytest.mark.parametrize(
    "equation, law, state",
    [("X =>", "k", "X = 0"), ("2 X =>", "k*X^2", "X = 1"), ("X + Y =>", "off*X", "Y = 0")],
)
def test_a_law_that_the_guard_changes_is_reported(equation, law, state):
    with pytest.warns(SensdaskWarning, match=f"_J0 is not 0 at {state}"):
        model = Model({"X": 3, "Y": 1}, {"k": 1, "off": 0}, [Reaction(equation, law)])
    assert len(model.warnings) == 1


@pytest.mark.parametrize("law", ["X*(X - 1)*(X - 2)", "piecewise(1, X >= 3, 0)", "max(X - 2, 0)"])
def test_a_law_that_stops_by_itself_is_not(law):
    assert Model({"X": 3}, {}, [Reaction("3 X =>", law)]).warnings == ()


def test_outputs_are_counts_and_rules_keep_their_meaning():
    model = Model.from_antimony(RICH)
    state = {**model.network.parameters, **initial_state(model.network)}
    assert model.default_outputs() == ("A", "B", "S")
    outputs = [model.parse_output(text) for text in ("A", "S", "total", "back*V")]
    assert [evaluate(output, state) for output in outputs] == [10, 0.5, 5, 4]
    with pytest.raises(SettingsError, match="Did you mean 'total'"):
        model.parse_output("totl")


def test_values_and_derivatives_go_through_initial_assignments():
    model = Model.from_antimony(RICH)
    changed = model.with_values({"k": 4, "V": 3}).network
    backward, state = changed.channels[1].propensity, {**changed.parameters, "B": 5}
    assert evaluate(backward, state) == pytest.approx(40)
    assert evaluate(derivative(backward, "k"), state) == pytest.approx(10)
    assert initial_state(changed)["A"] == 15
    assert model.network.parameters["k"] == 1
    with pytest.raises(ModelError, match="not a whole count"):
        model.with_values({"V": 0.1})


@pytest.mark.parametrize(
    "name, cause", [("back", "Use k instead"), ("A", "is a species"), ("kk", "Did you mean")]
)
def test_only_free_parameters_can_be_varied(name, cause):
    model = Model.from_antimony(RICH)
    with pytest.raises(SettingsError, match=cause):
        model.with_values({name: 1})
    with pytest.raises(SettingsError, match=cause):
        model.check_theta(name)


@pytest.mark.parametrize(
    "text, output, cause",
    [
        ("X = 10*k", "X", "k sets the initial count of X"),
        ("X = n; n = 10*k", "X", "k sets the initial count of X"),
        ("r: => X; piecewise(1, X > k, 2)", "X", "k is in a condition of reaction r"),
        ("r: => X; piecewise(1, k - 2, 2)", "X", "k is in a condition of reaction r"),
        ("r: => X; ceil(X/k)", "X", "k is in a rounding"),
        ("e: at (time > k): X = 0", "X", "k is in the trigger of event e"),
        ("e: at (time > 1): g = k", "X", "k is in an assignment of event e"),
        ("r: => k X; 1", "X", "k sets the stoichiometry of X in reaction r"),
        ("", "X > k", "k is in a condition of the output"),
    ],
)
def test_a_theta_that_acts_by_jumps_is_refused(text, output, cause):
    model = Model.from_antimony(f"X => ; g*X\nX = 0; g = 1; k = 2\n{text}")
    outputs = [model.parse_output(output)]
    kept, left_out = model.default_thetas(outputs)
    assert kept == ("g",)
    assert cause in left_out["k"]
    model.check_theta("g", outputs)
    with pytest.raises(SettingsError, match=cause):
        model.check_theta("k", outputs)


@pytest.mark.parametrize(
    "law, k, kept",
    [
        ("min(X, k)", 3, False),
        ("min(X, k)", 2.5, True),
        ("min(X, k)", -1, True),
        ("min(2*X, k)", 3, True),
        ("min(0.1*X, k)", 0.3, False),
        ("abs(X - Y - k)", 1, False),
        ("abs(X - Y - k)", 0.5, True),
        ("min(X*Y, k)", 6, False),
        ("k*min(X, Y)", 3, True),
        ("max(0, k*(X - 3))", 2, True),
        ("max(0, k*(X - 3))", 0, False),
        ("max(k, 1)", 1, False),
        ("max(k, 1)", 2, True),
        ("2*(k - X)", 3, False),
        ("X*(1 - (X + Y)/k)/(1 + Y)", 20, False),
        ("X*(1 - X/k)", 20.5, True),
        ("k*(3 - X)", 2, True),
        ("X + k", 0, True),
        ("k*X*(k*X - k)", 0.5, True),
        ("max(0, k*(X - Y))", 2, True),
        ("max(0, sin(k*time))", 2, True),
        ("min(X, 2 + sin(time + k))", 0, True),
        ("X^k", 0, False),
        ("X^k", 0.5, True),
        ("(X + 1)^k", 0, True),
        ("sqrt(k*(X + 1))", 0, False),
        ("max(0, k*log(6/(X + 1)))", 2, True),
        ("max(0, log(k/(X + 1)))", 6.5, True),
        ("max(0, log(k/(X + 1)))", 123456, False),
        ("max(0, 0.37*X - k*Y)", 0.74, False),
        ("min(X, piecewise(k, time > 5, 0.5))", 3, False),
    ],
)
def test_default_thetas_avoid_kinks_that_counts_can_reach(law, k, kept):
    model = Model({"X": 0, "Y": 0}, {"k": k}, [Reaction("=> X", law)])
    assert (model.default_thetas()[0] == ("k",)) == kept
    model.check_theta("k")


def test_system_size_converts_counts_rates_and_assignments():
    text = (
        "A + B => ; k*A*B\nS => A; S\nA = 0.5; B = 0.25; $S = 0.001; k = 2\nat (A < 0.1): A = 0.3"
    )
    model = Model.from_antimony(text, system_size=200)
    network, state = model.network, {"A": 10, "B": 20, "k": 2}
    assert initial_state(network) == {"A": 100, "B": 50}
    assert [evaluate(c.propensity, state) for c in network.channels] == pytest.approx([2, 0.2])
    assert [evaluate(network.events[0].trigger, {"A": a}) for a in (19, 20)] == [1, 0]
    assert network.events[0].assignments["A"].value == 60
    assert model.parse_output("S").value == pytest.approx(0.2)
    with pytest.warns(SensdaskWarning, match=r"B is rounded from 1\.5 to 2"):
        Model.from_antimony(text, system_size=6)
    with pytest.raises(ModelError, match="positive number"):
        Model.from_antimony(text, system_size=0)


def test_a_model_survives_json_and_pickle():
    model = Model.from_antimony(RICH)
    data = json.loads(json.dumps(model.to_json(), allow_nan=False, sort_keys=True))
    for copy in (Model.from_json(data), pickle.loads(pickle.dumps(model))):
        assert copy.network == model.network
        assert copy.describe() == model.describe()
        assert copy.to_json() == model.to_json()
    with pytest.raises(ModelError, match="damaged"):
        Model.from_json(data | {"expressions": []})


def test_the_description_says_what_was_understood():
    lines = [" ".join(line.split()) for line in Model.from_antimony(RICH).describe().split("\n")]
    for line in (
        "A 10 = 5*V",
        "v 1 until an event sets it",
        "back 2*k",
        "turn (backward) A +1, B -1 2*k*B",
        "dose at time >= 4 v = 0, A = (A/V + 1)*V priority 1",
    ):
        assert line in lines


def test_names_stay_text():
    name = "<script>\x1b[31m"
    with pytest.warns(SensdaskWarning):
        model = Model({"X": 0}, {}, [Reaction("X =>", 1, name)], name=name)
    assert "\x1b" not in model.describe() + repr(model)
    assert "<script>" not in model._repr_html_()
    assert model._repr_html_().count("&lt;script&gt;") == 3


def test_a_flood_of_warnings_is_cut_short_but_kept():
    with pytest.warns(SensdaskWarning) as emitted:
        model = Model({"X": 1}, {}, [Reaction("X =>", 1)] * 30)
    assert (len(emitted), len(model.warnings)) == (21, 30)
    assert "10 more" in str(emitted[-1].message)


def test_a_concentration_times_its_volume_is_exactly_the_count():
    text = "compartment V = 49; species A in V\n2 A => 3 A; V*A*(A*V - 1)\nA = 1/V"
    (channel,) = Model.from_antimony(text).network.channels
    assert evaluate(channel.propensity, {"A": np.arange(4)}).tolist() == [0, 0, 2, 6]


@pytest.mark.parametrize(
    ("amounts", "suggestion"),
    [
        ({"A": 0.5, "B": 0.25, "C": 0}, "system_size=100) gives A = 50, B = 25."),
        ({"A": 2e-9, "B": 3.0}, "system_size=100000) gives B = 300000, A = 0."),
        ({"A": 6e23}, "system_size=1e-22) gives A = 60."),
    ],
)
def test_amounts_that_are_no_counts_get_a_system_size(amounts, suggestion):
    with pytest.raises(ModelError) as refusal:
        Model(amounts, {}, [Reaction("A =>", "A")])
    assert suggestion in str(refusal.value)
