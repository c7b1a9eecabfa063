import itertools
import warnings

import pytest

from sensdask.errors import ModelError
from sensdask.model.model import Model, Reaction
from sensdask.symbolic.algebra import evaluate

PARAMETERS = {"k": 2, "q": 3, "K": 5, "N": 10, "p": 0.25, "off": 0}


def build(equation, law):
    with warnings.catch_warnings(action="ignore"):
        return Model({"A": 4, "B": 2, "E": 1}, PARAMETERS, [Reaction(equation, law)])


def assert_laws(model, *expected):
    assert len(model.network.channels) == len(expected)
    for a, b in itertools.product(range(4), repeat=2):
        state = PARAMETERS | {"A": a, "B": b, "E": 2, "off": 1.5}
        for channel, text in zip(model.network.channels, expected, strict=True):
            wanted = evaluate(model.parse_output(text), state)
            assert evaluate(channel.propensity, state) == pytest.approx(wanted)


def marked(model):
    return [warning for warning in model.warnings if "marked reversible" in warning]


@pytest.mark.parametrize(
    "equation, law, forward, backward",
    [
        ("A -> B", "k*A - q*B", "k*A", "q*B"),
        ("A <=> B", "-q*B + k*A", "k*A", "q*B"),
        ("A -> B", "-k*(B - A)", "k*A", "k*B"),
        ("A -> B", "k*A - off*B", "k*A", "off*B"),
        ("A -> B", "k*E*(A - B/K)/(1 + A + B)", "k*E*A/(1 + A + B)", "k*E*B/K/(1 + A + B)"),
        ("A -> B", "k*A*(1 - B/(A*K))", "k*A", "k*B/K"),
        ("A -> B", "(1 - p)*(k*A - q*B)", "(1 - p)*k*A", "(1 - p)*q*B"),
        ("2 A -> B", "k*A*(A - 1)/2 - q*B", "k*A*(A - 1)/2", "q*B"),
        ("2 A -> B", "k*A^2 - k*A - q*B", "k*A*(A - 1)", "q*B"),
        ("B -> 2 A", "q*B - k/2*A*(A - 1)", "q*B", "k*A*(A - 1)/2"),
        ("A + B -> 2 B", "k*(A*B - B*(B - 1)/K)", "k*A*B", "k*B*(B - 1)/K"),
        ("A -> B", "k*A*(N - B) - q*B", "k*A*(N - B)", "q*B"),
        ("A -> B", "piecewise(k*A - q*B, E > 1, 0)", "k*A", "q*B"),
    ],
)
def test_a_true_difference_is_split(equation, law, forward, backward):
    model = build(equation, law)
    assert_laws(model, forward, backward)
    ahead, back = model.network.channels
    assert back.change == {name: -step for name, step in ahead.change.items()}
    assert not marked(model)


@pytest.mark.parametrize(
    "equation, law, forward, backward",
    [
        ("-> A", "k - q*A", "k", "q*A"),
        ("A ->", "q*A - off", "q*A", "off"),
        ("-> A", "k*(N - A) - q*A", "k*(N - A)", "q*A"),
        ("2 A -> 3 A", "k*A*(A - 1) - q*A*(A - 1)*(A - 2)", "k*A*(A - 1)", "q*A*(A - 1)*(A - 2)"),
    ],
)
def test_a_split_that_the_equation_does_not_confirm_is_reported(equation, law, forward, backward):
    model = build(equation, law)
    assert_laws(model, forward, backward)
    assert "was split" in marked(model)[0]


@pytest.mark.parametrize(
    "equation, law, in_doubt",
    [
        ("A -> B", "k*A", False),
        ("2 A -> B", "k*A*(A - 1)/2", False),
        ("2 A -> B", "k*(A/K)*(A/K - 1/K)", False),
        ("3 A -> B", "k*A*(A - 1)*(A - 2)/6", False),
        ("A -> B", "k*(1 - p)*A", False),
        ("-> A", "k*(1 - E/(K + E))", False),
        ("A -> B", "k*max(A - B, 0)", False),
        ("A => B", "k*A - q*B", False),
        ("-> A", "k*(N - A)", True),
        ("-> A", "2*(10 - A)", True),
        ("-> A", "k*N - k*A", True),
        ("A -> 2 A", "k*A*(1 - A/N)", True),
        ("A -> B", "k*A*(N - B)", True),
        ("A -> B", "k*A*(N - A - B)", True),
        ("2 A -> B", "k*A^2 - k*A", True),
        ("2 A -> A", "k*A^2 - k*A", True),
        ("A ->", "k*(A - 2)", True),
    ],
)
def test_a_law_that_is_only_flagged_stays_whole(equation, law, in_doubt):
    model = build(equation, law)
    assert_laws(model, law)
    assert bool(marked(model)) == in_doubt


@pytest.mark.parametrize("law", ["k*log(A/B)", "k*(A - B)^3", "k*A - q", "k*tanh(A - B)"])
def test_a_balance_that_cannot_be_split_is_refused(law):
    with pytest.raises(ModelError, match=r"_J0 .* cannot be split"):
        build("A -> B", law)


@pytest.mark.parametrize(
    "text, rates",
    [
        ("$S -> A; k*(S - A); S = 7", [14, 8]),
        ("A -> $S; k*(A - S); S := 10 - A", [8, 12]),
        ("compartment V = 2; species A in V, B in V\nA -> B; V*(k*A - 3*B); B = 1", [8, 3]),
    ],
)
def test_splitting_sees_boundary_species_and_compartments(text, rates):
    network = Model.from_antimony(f"{text}\nA = 4; k = 2").network
    state = {**network.parameters, "A": 4, "B": 1}
    assert [evaluate(channel.propensity, state) for channel in network.channels] == rates
