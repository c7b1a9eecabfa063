"""A law that is 0/0 or 0·∞ for lack of a listed reactant is 0, and so is its derivative."""

import math

import pytest

import sensdask as sd
from sensdask.model.dynamics import Dynamics
from sensdask.model.structure import fingerprint
from sensdask.symbolic.algebra import evaluate

pytestmark = pytest.mark.filterwarnings("ignore::sensdask.SensdaskWarning")


def model(reaction, **options):
    text = f"species F = 0, M = 0, Y = 1, $S = 0\n{reaction}\nb = 2"
    return sd.Model.from_antimony(text, **options)


def at_zero(model, channel=0):
    dynamics = Dynamics(sd.Model.from_json(model.to_json()).network)
    rate, slope = dynamics.rate(channel, exact=True), dynamics.slopes("b", exact=True)[channel]
    return [float(evaluate(expr, {"F": 0, "M": 0, "Y": 1})) for expr in (rate, slope)]


@pytest.mark.parametrize(
    ("reaction", "expected"),
    [
        ("F + M => 2 F + M; b*F*M/(F + M)", [0, 0]),
        ("F => 2 F; b*F*log(10/F)", [0, 0]),
        ("F => F + Y; b/(1 + M/F)", [0, 0]),
        ("S => Y; b*(M + S)/(S + F)", [0, 0]),
        ("F => F + Y; b/(1 + M/(F + 1))", [2, 1]),
        ("F => F + Y; b + Y*sqrt(F - F*M)", [2, 1]),
    ],
)
def test_rate_and_slope(reaction, expected):
    assert at_zero(model(reaction)) == expected


@pytest.mark.parametrize(
    "reaction", ["=> Y; b*F*M/(F + M)", "Y => 2 Y; b*F*M/(F + M)", "F => F + Y; b/F"]
)
def test_elsewhere_it_is_still_a_fault(reaction):
    assert at_zero(model(reaction))[0] == math.inf


def test_the_backward_channel_of_a_signed_law_is_0_too():
    assert at_zero(model("F => Y; b*F*log(F/Y)", signed_rates=True), channel=1) == [0, 0]


def test_stores_from_before_the_rule_still_match():
    new = model("F + M => 2 F + M; b*F*M/(F + M)")
    older = {key: x for key, x in new.to_json().items() if key not in ("unconsumed", "volumes")}
    assert fingerprint(sd.Model.from_json(older).network) == fingerprint(new.network)
