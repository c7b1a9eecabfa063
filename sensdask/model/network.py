"""A model's mathematics as plain data: all that a worker needs."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from sensdask.symbolic.expr import Expr

LARGEST_COUNT = 2.0**53


@dataclass(frozen=True)
class Channel:
    """One direction of a reaction. It cannot fire where that would take a count below zero."""

    name: str
    change: Mapping[str, int]  # net, without zeros
    propensity: Expr


@dataclass(frozen=True)
class Event:
    """Assignments made at once when `trigger` turns true. The flags are SBML's."""

    name: str
    trigger: Expr
    assignments: Mapping[str, Expr]  # to species and variables
    initially_true: bool = True  # the trigger's value just before time 0
    persistent: bool = True
    values_from_trigger_time: bool = True


@dataclass(frozen=True)
class Network:
    """A jump process. Every symbol in it names a species, a variable or a parameter.

    In propensities and triggers, time appears only as one whole side of a comparison whose other
    side is free of time, so that they are constant between jumps and known instants.
    """

    species: Mapping[str, Expr]  # initial counts, in terms of parameters
    parameters: Mapping[str, float]
    channels: tuple[Channel, ...]
    variables: Mapping[str, Expr] = field(default_factory=dict)  # real state that events set
    events: tuple[Event, ...] = ()  # the highest priority first


def held_value_of(name: str) -> str:
    """The variable that holds what an event last assigned to the quantity `name`."""
    return f"{name}@value"


def flag_of(name: str) -> str:
    """The variable that is 1 once an event has assigned to the quantity `name`."""
    return f"{name}@set"
