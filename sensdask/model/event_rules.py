"""SBML's rules for events, as expressions that update the state one event at a time.

What the rules must remember (each trigger's last value, which events are waiting, and the values
that they will assign) is part of the state, so an auxiliary path inherits it with the counts.
"""

import math
from dataclasses import dataclass

from sensdask.model.dynamics import Dynamics
from sensdask.model.network import LARGEST_COUNT
from sensdask.symbolic.algebra import add, all_of, any_of, apply, combine, mul, select, sub
from sensdask.symbolic.expr import COMPARISONS, TIME, ZERO, Expr, const, symbol, walk

_LARGEST_ASSIGNED_COUNT = LARGEST_COUNT / 2  # leaves room for any number of single firings
_NEVER = const(math.inf)


@dataclass(frozen=True)
class EventRules:
    memory: dict[str, float]  # the added state, with its initial values
    unsettled: Expr  # whether another round is needed
    updates: dict[str, Expr]  # the state after one round, which fires at most one event
    invalid: Expr  # whether that round met a value that cannot be assigned, and left it out
    alarm: Expr  # the next time at which a comparison with time may change


def event_rules(dynamics: Dynamics) -> EventRules:
    events = dynamics.network.events
    memory: dict[str, float] = {}
    updates: dict[str, Expr] = {}
    unsettled, invalid, triggers = [], [], []
    one_comes_first = ZERO
    for n, event in enumerate(events):
        trigger = apply("ne", dynamics.with_numbers(event.trigger), ZERO)
        was, waits = symbol(f"{n}:was"), symbol(f"{n}:waits")
        memory |= {was.name: float(event.initially_true), waits.name: 0.0}
        triggers.append(trigger)
        unsettled += [apply("ne", trigger, was), waits]

        turns_true = apply("lt", was, trigger)
        is_due = any_of(turns_true, waits if event.persistent else all_of(waits, trigger))
        fires = all_of(is_due, apply("not", one_comes_first))
        updates |= {was.name: trigger, waits.name: all_of(is_due, one_comes_first)}
        one_comes_first = any_of(one_comes_first, is_due)

        for target, formula in event.assignments.items():
            value = dynamics.with_numbers(formula)
            if event.values_from_trigger_time and n > 0:  # the first event never has to wait
                saved = symbol(f"{n}:{target}:saved")
                memory[saved.name] = 0.0
                value = select(turns_true, value, saved)
                updates[saved.name] = select(updates[waits.name], value, ZERO)
            value, valid = assignable(value, is_count=target in dynamics.network.species)
            invalid.append(all_of(fires, apply("not", valid)))
            before = updates.get(target, symbol(target))
            updates[target] = select(all_of(fires, valid), value, before)
    alarm = _next_alarm([*triggers, *dynamics.laws])
    return EventRules(memory, any_of(*unsettled), updates, any_of(*invalid), alarm)


def assignable(value: Expr, is_count: bool) -> tuple[Expr, Expr]:
    """The value to assign, rid of rounding error if it is a count, and whether it is valid."""
    if not is_count:
        return value, apply("lt", apply("abs", value), _NEVER)
    whole = apply("floor", add(value, const(0.5)))
    tolerance = add(mul(const(1e-14), whole), const(1e-9))
    return whole, all_of(
        apply("le", apply("abs", sub(value, whole)), tolerance),
        apply("le", ZERO, whole),
        apply("le", whole, const(_LARGEST_ASSIGNED_COUNT)),
    )


def _next_alarm(exprs: list[Expr]) -> Expr:
    alarms = [_NEVER]
    for node in walk(*(expr for expr in exprs if expr.uses_time)):
        if node.op in COMPARISONS and TIME in node.args:
            instant = node.args[node.args[0] == TIME]
            # `time > b` changes only after b, so a path stops at b and at once again.
            just_after = add(mul(const(1 + 2.0**-52), instant), const(1e-300))
            later = select(apply("lt", TIME, just_after), just_after, _NEVER)
            alarms.append(select(apply("lt", TIME, instant), instant, later))
    return combine("min", alarms)
