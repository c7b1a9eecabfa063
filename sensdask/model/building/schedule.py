"""When the triggers that read nothing but the clock turn true."""

from functools import lru_cache

import numpy as np

from sensdask.symbolic.algebra import evaluate
from sensdask.symbolic.expr import TIME, Expr
from sensdask.symbolic.timing import is_stepwise, next_change, read_at

_CHANGES_AT_FIRST, _MOST_CHANGES = 200, 50_000
_SAME_INSTANT = 1e-9  # relative, and more than the rounding that observation times absorb


def keep_apart(first: Expr, second: Expr, until: float | None) -> bool:
    """Whether two triggers provably never turn true together, after time 0 and up to `until`.

    Without `until`, only their first changes are looked at, and a run must ask again.
    """
    if first.symbols or second.symbols or not is_stepwise(first, second):
        return False
    a, b = _rises(first, until), _rises(second, until)
    if a is None or b is None:
        return False
    instants = np.sort(a + b)
    return not (np.diff(instants) <= _SAME_INSTANT * instants[1:]).any()


@lru_cache(64)
def _rises(trigger: Expr, until: float | None) -> tuple[float, ...] | None:
    """None if there are too many changes to go through."""
    truth, alarm = read_at(trigger, TIME), next_change([trigger])
    rises, was, time = list[float](), evaluate(truth, {}, 0.0), 0.0
    for _ in range(_CHANGES_AT_FIRST if until is None else _MOST_CHANGES):
        time = float(evaluate(alarm, {}, time))
        if time == np.inf or (until is not None and time > until * (1 + _SAME_INSTANT)):
            return tuple(rises)
        holds = evaluate(truth, {}, time)
        rises += [time] * bool(holds and not was)
        was = holds
    return tuple(rises) if until is None else None
