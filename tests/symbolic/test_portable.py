import decimal
import math

import numpy as np
import pytest

from sensdask.symbolic import algebra, portable
from sensdask.symbolic.algebra import NUMPY, add, apply, power
from sensdask.symbolic.expr import const

NUMBERS = [0, 1, -1, 5, -3, math.pi, 1e-200, 1e22, 170.5, -20.5, math.inf, math.nan]
NUMBERS += np.random.default_rng(0).normal(size=20).tolist()


@pytest.mark.parametrize("op", sorted(portable.MACHINE_DEPENDENT))
def test_folding_agrees_with_numpy_and_ignores_its_last_bit(op, monkeypatch):
    function = NUMPY[op]
    for x in NUMBERS:
        numbers = [x, -5.0] if op == "pow" else [x]
        with np.errstate(all="ignore"):
            expected = float(function(*map(np.float64, numbers)))
        folded = apply(op, *map(const, numbers))
        assert folded.value == pytest.approx(expected, rel=2e-15, abs=0, nan_ok=True)
        with monkeypatch.context() as patch:
            patch.setitem(NUMPY, op, lambda *args: function(*args) * (1 + 2**-52))
            assert apply(op, *map(const, numbers)) == folded or not math.isfinite(x)


def test_powers_of_ten_are_their_literals_in_any_decimal_context():
    portable.nearest.cache_clear()
    with decimal.localcontext(prec=3, traps=[decimal.Inexact, decimal.FloatOperation]):
        for n in range(-40, 41):
            assert power(const(10), const(n)).value == float(f"1e{n}")


def test_terms_are_added_from_the_left_also_where_sum_is_compensated(monkeypatch):
    monkeypatch.setattr(algebra, "sum", lambda terms, start=0: math.fsum(terms), raising=False)
    assert add(const(0.1), const(0.2), const(0.3)).value == 0.1 + 0.2 + 0.3 != 0.6
