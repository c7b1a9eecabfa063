"""With signed_rates, a reaction's two channels differ by its law, and neither is negative."""

import numpy as np
import pytest

import sensdask as sd
from sensdask.model.structure import fingerprint, initial_state
from sensdask.symbolic.algebra import evaluate

VALUES = "\nA = 3; B = 2; k1 = 1; k2 = 2; N = 4.5"
A, B = np.meshgrid(np.arange(1.0, 9), np.arange(1.0, 9))


def signed(text):
    with pytest.warns(sd.SensdaskWarning) as caught:
        model = sd.Model.from_antimony(text + VALUES, signed_rates=True)
    assert sum("J" in str(w.message) and "guess" in str(w.message) for w in caught) == 1
    return model


def rates(model, **state):
    state = {**model.network.parameters, **initial_state(model.network), "A": A, "B": B, **state}
    return [evaluate(channel.propensity, state) + 0 * A for channel in model.network.channels]


def by_sign(law):
    return np.maximum(law, 0), np.maximum(-law, 0)


@pytest.mark.parametrize(
    ("reaction", "expected"),
    [
        ("A => B; k1*A - k2*B", (A, 2 * B)),
        ("A => B; (k1*A - k2*B)/(1 + A)", (A / (1 + A), 2 * B / (1 + A))),
        ("=> B; k1 - k2*B", (1 + 0 * B, 2 * B)),
        ("=> B; k1*(N - B)", by_sign(4.5 - B)),
        ("A -> B; k1*log(A/B)", by_sign(np.log(A / B))),
        ("A -> B; k1*A - N", by_sign(A - 4.5)),
        ("A => B; -k1*B", (0 * B, B)),
        ("=> B; k1*(N - B) - k2*B", (by_sign(4.5 - B)[0], 2 * B + by_sign(4.5 - B)[1])),
    ],
)
def test_channels(reaction, expected):
    model = signed(f"species A, B\nJ: {reaction}")
    np.testing.assert_allclose(rates(model), expected)
    forward, backward = model.network.channels
    assert backward.change == {name: -step for name, step in forward.change.items()}


@pytest.mark.parametrize("reaction", ["2 A => B; k1*A*(A - 1)/2", "A -> B; k1*A - k2*B"])
def test_a_law_that_needs_no_guess_is_left_alone(reaction):
    plain, net = (sd.Model.from_antimony(reaction + VALUES, signed_rates=s) for s in (False, True))
    assert fingerprint(plain.network) == fingerprint(net.network) and not net.warnings


def test_an_event_can_make_a_law_negative():
    model = signed("J: A => B; k1*A*B\nat (time > 1): k1 = -3")
    np.testing.assert_allclose(rates(model, **{"k1@set": 1, "k1@value": -3}), by_sign(-3 * A * B))


def test_a_rule_can_make_a_species_negative():
    np.testing.assert_allclose(
        rates(signed("species $F := N - B\nJ: A => B; k1*A*F")), by_sign(A * (4.5 - B))
    )


def test_the_refusal_names_the_option():
    with pytest.raises(sd.ModelError, match=r"signed_rates.*guess"):
        sd.Model.from_antimony("A -> B; k1*log(A/B)" + VALUES)
    with pytest.raises(sd.ModelError, match="signed_rates must be True or False"):
        sd.Model({"A": 1}, {}, [sd.Reaction("A =>", "A")], signed_rates="no")
