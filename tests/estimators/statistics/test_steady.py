"""The steady state: awkward approaches to it, and models that have none within reach."""

import numpy as np
import pytest

import sensdask as sd


@pytest.fixture
def steady(client):
    def run(text, **settings):
        common = {"methods": "auto", "outputs": "X", "theta": "k", "samples": 2000, "seed": 1}
        common |= {"times": "steady", "progress": False, "client": client}
        return sd.sweep(sd.Model.from_antimony(text), **common | settings).squeeze()

    return run


CHAIN = "\n".join(f"A{n} => A{n + 1}; 5*A{n}\n A{n} = 0" for n in range(8))
RIGHT = {
    "a far start": ("=> X; 5\n X => ; k*X\n X = 3000; k = 1", -5),
    "a start at the mean": ("=> X; k\n X => ; X\n X = 100; k = 100", 1),
    "a delay": (f"=> A0; k\n {CHAIN}\n A8 => X; 5*A8\n X => ; 5*X\n A8 = 0; X = 0; k = 2", 0.2),
    "waste that piles up": ("=> X; k\n X => W; X\n X = 0; W = 0; k = 5", 1),
    "a late event": ("=> X; k*u\n X => ; X\n at (time > 40): u = 3\n X = 0; k = 2; u = 1", 3),
    "absorption": ("A => X; k*A\n A => ; A\n A = 20; X = 0; k = 1", 5),
    "a leak that lasts": ("=> X; k\n X => ; 0.01*X\n X = 0; k = 1e-6", 100),
    "a leak of 0": ("=> X; k\n X => ; 0.01*X\n X = 0; k = 0", 100),
    "a slow gene": (
        "=> G; k*(1 - G)\n G => ; 0.03*G\n => X; 4*G\n X => ; X\n G = 0; X = 0; k = 0.01",
        75,
    ),
}


@pytest.mark.parametrize("name", RIGHT)
def test_the_limit_is_found(name, steady):
    text, truth = RIGHT[name]
    results = steady(text)
    assert results.reliable and abs(results.sensitivity - truth) < 4 * results.stderr
    assert results.stderr < 0.05 * abs(truth) and results.bias_estimate < 0.3 * results.stderr


def test_the_bias_falls_faster_than_the_standard_error(steady):
    text = "=> X; 3\n X => ; k*X\n X = 0; k = 1"
    few, many = (steady(text, samples=samples) for samples in (10_000, 300_000))
    assert many.bias_estimate < 0.3 * many.stderr < 0.1 * few.stderr
    assert abs(many.sensitivity + 3) < 4 * many.stderr


SWITCHES = {
    "both wells from the start": "=> X; k/(1 + (Y/10)^4)\n => Y; 60/(1 + (X/10)^4)\n"
    "X => ; X\n Y => ; Y\n X = 0; Y = 0; k = 60",
    "one well from the start": "=> X; k/(1 + (Y/10)^4)\n => Y; 60/(1 + (X/10)^4)\n"
    "X => ; X\n Y => ; Y\n X = 60; Y = 0; k = 60",
    "two rare steps": "A => B; 0.001*A\n B => A; 10*B\n B => C; 0.01*B\n C => A; 1e-6*C\n"
    "=> X; k*(1 + 9*C)\n X => ; X\n A = 1; B = 0; C = 0; X = 0; k = 2",
    "a gene that seldom switches": "=> G; 1e-9*(1 - G)\n G => ; 1e-9*G\n => X; k*(1 + G)\n"
    "X => ; X\n G = 0; X = 0; k = 20",
}


@pytest.mark.parametrize("name", SWITCHES)
def test_a_slow_switch_is_flagged_and_not_answered(name, steady):
    with pytest.warns(sd.SensdaskWarning, match="mixes too slowly"):
        results = steady(SWITCHES[name], max_steps=100_000)
    assert not results.reliable and np.isnan(results.sensitivity)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("=> X; k*(1 + sin(time))\n X => ; X", "time-dependent"),
        ("=> X; k\n X => ; X\n at (time > next): X = 0, next = next + 1\n next = 1", "without end"),
        ("=> X; k", "X shows unbounded growth"),
        ("X => 2 X; 2*k*X\n X => ; X", "X shows unbounded growth"),
    ],
)
def test_what_has_no_steady_state_is_refused(text, words, steady):
    with pytest.raises(sd.SensdaskError, match=words):
        steady(f"{text}\n X = 5; k = 1", max_steps=200_000)
