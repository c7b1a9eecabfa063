"""The delta method, against a ratio's errors in closed form."""

import numpy as np
import pytest

from sensdask.stats.comoments import Joint
from sensdask.stats.delta import Statistic, Statistics, mean_of, sensitivity_of
from sensdask.stats.moments import Moments
from sensdask.stats.tally import Tally
from sensdask.symbolic.algebra import div
from sensdask.symbolic.expr import symbol

COUNT = 500
RATIO = div(symbol(mean_of(0)), symbol(mean_of(1)))
rng = np.random.default_rng(0)
SAMPLES = rng.normal(size=(4, 4)) @ rng.normal(size=(4, COUNT)) + [[9], [20], [2], [-3]]


def expansion(formula):
    values, slopes = SAMPLES[:2, None], SAMPLES[2:, None]
    moments = {"expectation": Moments.of(values), "sensitivity": Moments.of(slopes[None])}
    tally = Tally(COUNT, moments, {}, Joint([(0, 1)], values).add(slopes).comoments)
    return Statistic(RATIO, Statistics({"r": RATIO}, {}, (1.0,)), tally, ["k"]).expand(formula)


def test_a_ratio_and_its_sensitivity():
    f, g, df, dg = SAMPLES.mean(axis=1)
    for formula, value, gradient in [
        (RATIO, f / g, [1 / g, -f / g**2, 0, 0]),
        (
            sensitivity_of(RATIO, False),
            df / g - f * dg / g**2,
            [-dg / g**2, 2 * f * dg / g**3 - df / g**2, 1 / g, -f / g**2],
        ),
    ]:
        found = expansion(formula)
        assert found.value.item() == pytest.approx(value)
        assert found.variance.item() == pytest.approx(np.var(gradient @ SAMPLES, ddof=1) / COUNT)
        assert not found.is_quadratic


def test_one_more_molecule_makes_a_finite_change():
    f, g, df, dg = SAMPLES.mean(axis=1)
    found = expansion(sensitivity_of(RATIO, True))
    assert found.value.item() == pytest.approx((f + df) / (g + dg) - f / g)
