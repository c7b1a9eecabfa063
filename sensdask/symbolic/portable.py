"""Functions of constants that give the same bits on every machine.

A folded constant enters a model's fingerprint, and so its random streams. The last bit of NumPy's
functions depends on the CPU, and that of `math` on the C library. Decimal arithmetic has neither.
"""

from collections.abc import Callable
from decimal import ROUND_HALF_EVEN, Context, Decimal, localcontext
from functools import lru_cache

_DIGITS = 50
_GAMMA_CUT = Decimal(600)  # Euler's integral has nothing beyond it wherever gamma is finite


def _series(term: Decimal, ratio: Callable[[int], Decimal]) -> Decimal:
    """The sum of terms of which the nth is ratio(n) times the one before."""
    total, n = term, 1
    while (more := total + (term := term * ratio(n))) != total:
        total, n = more, n + 1
    return total


def _atan(x: Decimal) -> Decimal:
    for _ in range(3):  # each halves the angle
        x /= 1 + (1 + x * x).sqrt()
    return 8 * _series(x, lambda n: -x * x * (2 * n - 1) / (2 * n + 1))


def _asin(x: Decimal) -> Decimal:
    return 2 * _atan(x / (1 + (1 - x * x).sqrt()))


def _right_angle() -> Decimal:
    return 2 * _atan(Decimal(1))


def _sin(x: Decimal) -> Decimal:
    x %= 4 * _right_angle()
    return _series(x, lambda n: -x * x / (2 * n * (2 * n + 1)))


_FUNCTIONS: dict[str, Callable[..., Decimal]] = {
    "pow": pow,
    "exp": Decimal.exp,
    "log": Decimal.ln,
    "sin": _sin,
    "cos": lambda x: _sin(x + _right_angle()),
    "tan": lambda x: _sin(x) / _sin(x + _right_angle()),
    "asin": _asin,
    "acos": lambda x: _right_angle() - _asin(x),
    "atan": _atan,
    "tanh": lambda x: 1 - 2 / (1 + (2 * x).exp()),
    "gamma": lambda x: (
        _GAMMA_CUT**x * (-_GAMMA_CUT).exp() * _series(1 / x, lambda n: _GAMMA_CUT / (x + n))
    ),
}
MACHINE_DEPENDENT = frozenset(_FUNCTIONS)


@lru_cache(maxsize=4096)
def nearest(op: str, *numbers: float) -> float:
    """The float nearest to op(*numbers), for finite numbers whose result is finite and not 0."""
    args = [Decimal.from_float(number) for number in numbers]
    # A huge angle loses digits to whole turns, and tanh of a tiny number to a subtraction.
    lost = abs(args[0].adjusted()) if op in ("sin", "cos", "tan", "tanh") else 0
    with localcontext(Context(_DIGITS + lost, ROUND_HALF_EVEN, -9999, 9999, traps=[])):
        return float(_FUNCTIONS[op](*args))
