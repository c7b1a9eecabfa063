"""Random small networks, against the master equation."""

import warnings

import numpy as np
import pytest

import sensdask as sd
from tests import direct, master_equation
from tests.direct import run

NAMES = "ABC"
TIMES = [0.4, 1.0]
OUTPUTS = {"A": lambda x, p: x[0], "B^2 + k0*C": lambda x, p: x[1] ** 2 + p["k0"] * x[2]}

# The equation and the law for species i, j and l; then the change and the law again, in Python.
KINDS = [
    ("=> {i}", "{k}", (1, 0, 0), lambda k, n, i, j: k),
    ("{i} =>", "{k}*{i}", (-1, 0, 0), lambda k, n, i, j: k * i),
    ("{i} =>", "{k}", (-1, 0, 0), lambda k, n, i, j: k),
    ("{i} => {j}", "{k}*{i}", (-1, 1, 0), lambda k, n, i, j: k * i),
    ("{i} + {j} => {l}", "{k}*{i}*{j}/4", (-1, -1, 1), lambda k, n, i, j: k * i * j / 4),
    ("2 {i} => {j}", "{k}*{i}*({i} - 1)/4", (-2, 1, 0), lambda k, n, i, j: k * i * (i - 1) / 4),
    ("=> {i}", "2*{k}/(1 + {j}^n)", (1, 0, 0), lambda k, n, i, j: 2 * k / (1 + j**n)),
    ("{i} => {j}", "3*{i}^n/({k} + {i}^n)", (-1, 1, 0), lambda k, n, i, j: 3 * i**n / (k + i**n)),
    ("{i} => {l}", "{i}*exp(-{k}*{j})", (-1, 0, 1), lambda k, n, i, j: i * np.exp(-k * j)),
    ("=> {i}", "sqrt({k}*min({j}, 2))", (1, 0, 0), lambda k, n, i, j: (k * min(j, 2)) ** 0.5),
]


def random_network(seed):
    rng = np.random.default_rng(seed)
    parameters, ours, theirs = {"n": rng.uniform(0.7, 2.5)}, [], []
    for number, kind in enumerate(rng.choice(len(KINDS), size=4, replace=False)):
        equation, law, change, propensity = KINDS[kind]
        order, k = rng.permutation(3), f"k{number}"
        names = dict(zip("ijl", (NAMES[n] for n in order), strict=True), k=k)
        parameters[k] = rng.uniform(0.5, 1.5)
        ours.append(sd.Reaction(equation.format(**names), law.format(**names)))
        theirs.append(
            (
                np.array(change)[np.argsort(order)],
                lambda x, p, f=propensity, k=k, o=order: f(p[k], p["n"], x[o[0]], x[o[1]]),
            )
        )
    initial = rng.integers(0, 4, size=3).tolist()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sd.SensdaskWarning)  # the constant sink is meant
        model = sd.Model(dict(zip(NAMES, initial, strict=True)), parameters, ours)
    return model, (theirs, initial, parameters)


def assert_agrees(moments, truth):
    """To a fifth of the largest value, or of a twentieth of a molecule."""
    direct.assert_agrees(moments, truth, power=0.2, scale=max(np.abs(truth).max(), 0.05))


def solved(network, theta, h=1e-5):
    return [
        [master_equation.difference(*network, f, time, theta, h, most=24) for time in TIMES]
        for f in OUTPUTS.values()
    ]


@pytest.mark.parametrize("seed", range(12))
def test_every_exact_method(seed):
    model, network = random_network(seed)
    thetas, outputs = ["k0", "n", "k2"], list(OUTPUTS)
    truth = np.array([solved(network, theta) for theta in thetas])
    means = [
        [master_equation.mean(*network, f, t, most=24) for t in TIMES] for f in OUTPUTS.values()
    ]
    for method in ("gt", "cgt", "guided", "auto"):
        tally = run(model, method, outputs, TIMES, thetas, samples=100_000, seed=seed)
        assert_agrees(tally.sensitivity, truth)
        assert_agrees(tally.expectation, means)
    for theta, expected in zip(thetas, truth, strict=True):
        tally = run(model, "eipa", outputs, TIMES, theta, samples=30_000, seed=seed)
        assert_agrees(tally.sensitivity, expected)
    expected = solved(network, "k0", h=0.3)
    for method in ("ecfd", "ecrp"):
        tally = run(model, method, outputs, TIMES, "k0", samples=100_000, seed=seed, h=0.3)
        assert_agrees(tally.sensitivity, expected)


@pytest.mark.parametrize("seed", range(12))
def test_adaptive_leaps_are_exact_at_low_counts(seed):
    model, network = random_network(seed)
    settings = {"samples": 20_000, "seed": seed, "scheme": "adaptive", "h": 0.3}
    for method, h in (("tauipa", 1e-5), ("taucfd", 0.3)):
        tally = run(model, method, list(OUTPUTS), TIMES, "k0", **settings)
        assert_agrees(tally.sensitivity, solved(network, "k0", h))
