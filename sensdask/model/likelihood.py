"""How a propensity depends on a parameter, as far as the Girsanov estimators need to know."""

import math
from collections.abc import Mapping

from sensdask.model.dynamics import Dynamics
from sensdask.symbolic.bounds import Interval, bounds, bounds_of_number
from sensdask.symbolic.expr import Expr, Traced, walk
from sensdask.symbolic.signs import fixed_value


def power_of(theta: str, law: Expr, parameters: Mapping[str, float]) -> float:
    """The p for which `law` is theta^p times something free of theta, or NaN."""
    powers: dict[Expr, float] = {}
    for node in walk(law):
        args = [powers[arg] for arg in node.args]
        if theta not in node.symbols:
            powers[node] = 0.0
        elif node.op == "symbol":
            powers[node] = 1.0
        elif node.op == "mul":
            powers[node] = sum(args)
        elif node.op == "div":
            powers[node] = args[0] - args[1]
        elif node.op == "pow" and theta not in node.args[1].symbols:
            is_traced = isinstance(parameters.get(node.args[1].name), Traced)
            powers[node] = (
                math.nan if is_traced else args[0] * fixed_value(node.args[1], parameters)
            )
        else:
            powers[node] = math.nan
    return powers[law]


def is_flat_where_zero(theta: str, k: int, dynamics: Dynamics) -> bool:
    """Whether channel k's rate provably has a derivative of 0 wherever it is 0 itself."""
    law = dynamics.network.channels[k].propensity
    ranges: dict[str, Interval] = dynamics.ranges(law)
    ranges |= {
        n: bounds_of_number(dynamics.parameters[n]) for n in law.symbols if n in dynamics.parameters
    }
    flat: dict[Expr, bool] = {}
    for node in walk(law):
        args = [flat[arg] for arg in node.args]
        if theta not in node.symbols:
            flat[node] = True
            continue
        low, high = bounds(node, ranges)
        match node.op:
            case _ if low > 0 or high < 0:
                flat[node] = True
            case "mul":
                flat[node] = all(args)
            case "div" | "pow" | "sqrt":
                flat[node] = args[0]
            case "select":
                flat[node] = args[1] and args[2]
            case "add" | "min" | "max":
                flat[node] = all(args) and all(bounds(arg, ranges)[0] >= 0 for arg in node.args)
            case op:
                flat[node] = op == "exp"
    return flat[law]
