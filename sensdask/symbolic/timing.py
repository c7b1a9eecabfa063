"""Bringing uses of time into the one form under which a rate is constant between known instants."""

from sensdask.errors import ModelError
from sensdask.symbolic.algebra import add, all_of, any_of, apply, div, mul, neg, select, sub
from sensdask.symbolic.expr import COMPARISONS, ONE, TIME, ZERO, Expr, const, walk

_Line = tuple[Expr, Expr]  # slope and intercept, as a function of time


def rate_in_time(law: Expr, reaction: str) -> Expr:
    return _stepwise_in_time(
        law,
        f"The rate of reaction {reaction} depends on time, and only rates that change in steps are "
        "supported. Use events, or piecewise(k1, time < 5, k2).",
    )


def trigger_in_time(trigger: Expr, event: str) -> Expr:
    return _stepwise_in_time(
        trigger,
        f"The trigger of event {event} depends on time in a way that cannot be solved for "
        "the instant. Compare time itself. To repeat an event, write "
        "'at (time >= due): due = due + 24'.",
    )


def _stepwise_in_time(expr: Expr, problem: str) -> Expr:
    """Rewrite each comparison with time as `time op x` or `x op time`; refuse any other use."""
    if not expr.uses_time:
        return expr
    steps: dict[Expr, Expr] = {}  # nodes that are constant between instants
    lines: dict[Expr, _Line] = {}  # nodes that are linear in time
    for node in walk(expr):
        if not node.uses_time:
            steps[node], lines[node] = node, (ZERO, node)
        elif node == TIME:
            lines[node] = ONE, ZERO
        elif all(arg in steps for arg in node.args):
            steps[node] = apply(node.op, *(steps[arg] for arg in node.args))
        elif all(arg in lines for arg in node.args):
            args = [lines[arg] for arg in node.args]
            if node.op in COMPARISONS:
                steps[node] = _solved(node.op, *args)
            elif line := _line(node.op, args):
                lines[node] = line
    if expr not in steps:
        raise ModelError(problem)
    return steps[expr]


def _line(op: str, args: list[_Line]) -> _Line | None:
    slopes, intercepts = zip(*args, strict=True)
    moving = [index for index, slope in enumerate(slopes) if slope != ZERO]
    if op == "add":
        return add(*slopes), add(*intercepts)
    if op == "mul" and len(moving) == 1:
        others = [value for index, value in enumerate(intercepts) if index != moving[0]]
        return mul(slopes[moving[0]], *others), mul(*intercepts)
    if op == "div" and 1 not in moving:
        return div(slopes[0], intercepts[1]), div(*intercepts)
    if op == "select" and 0 not in moving:
        return select(intercepts[0], *slopes[1:]), select(*intercepts)
    return None


def _solved(op: str, left: _Line, right: _Line) -> Expr:
    slope, gap = sub(left[0], right[0]), sub(right[1], left[1])
    if slope.op == "const" and slope.value < 0:
        return apply(op, _over(sub(left[1], right[1]), neg(slope)), TIME)
    level = apply("eq", slope, ZERO)
    instant = _over(gap, select(level, ONE, slope))
    return any_of(
        all_of(apply("lt", ZERO, slope), apply(op, TIME, instant)),
        all_of(apply("lt", slope, ZERO), apply(op, instant, TIME)),
        all_of(level, apply(op, ZERO, gap)),
    )


def _over(gap: Expr, slope: Expr) -> Expr:
    """time/60 >= 31 must turn at 1860 exactly, though 1/60 is rounded."""
    if slope.op == "const" and 1e-15 < slope.value < 1:
        divisor = round(1 / slope.value)
        if 1 / divisor == slope.value:
            return mul(const(divisor), gap)
    return div(gap, slope)
