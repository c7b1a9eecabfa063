"""Models written in Python."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real

from sensdask.errors import ModelError, unknown_name
from sensdask.model.building.draft import Draft, DraftReaction, DraftSpecies
from sensdask.symbolic.expr import Expr, const
from sensdask.symbolic.tokens import NAME, clean_text, plain_signs

_ARROW = re.compile("(<=>|<->|=>|->)")
_TERM = re.compile(rf"(?:([0-9]+\.?[0-9]*)\s*\*?\s*)?({NAME})")


@dataclass(frozen=True)
class Reaction:
    """An equation such as "2 A + B => C", and its propensity written out in full.

    As in Antimony, `=>` is irreversible. With `->`, `<->` or `<=>`, a propensity of the form
    forward - backward becomes two channels.
    """

    equation: str
    propensity: str | float
    name: str | None = None


def draft_from_python(
    species: Mapping[str, float | str],
    parameters: Mapping[str, float | str],
    reactions: Iterable[Reaction],
    name: str,
) -> Draft:
    for kind, given in (("species", species), ("parameters", parameters)):
        if not isinstance(given, Mapping):
            raise ModelError(f"{kind} must map names to values, as in {{'X': 10}}.")
        for key in given:
            if not isinstance(key, str) or not re.fullmatch(NAME, key):
                raise ModelError(
                    f"{key!r} cannot be a name. Use letters, digits and _, with no digit first."
                )
    if both := sorted(species.keys() & parameters.keys()):
        raise ModelError(f"{both[0]} is both a species and a parameter. Rename one of them.")

    draft = Draft(str(name), species=dict.fromkeys(species, DraftSpecies()))
    draft.initial = dict.fromkeys([*species, *parameters])
    for key, value in (*species.items(), *parameters.items()):
        draft.initial[key] = _formula(value, draft, f"the value of {key}")
    if isinstance(reactions, str) or not isinstance(reactions, Iterable):
        raise ModelError("reactions must be a list, as in [Reaction('X =>', 'g*X')].")
    for index, reaction in enumerate(reactions):
        draft.reactions.append(_draft_reaction(reaction, f"_J{index}", draft))
    return draft


def _formula(value: object, draft: Draft, where: str) -> Expr:
    from sensdask.symbolic.formula import parse_formula

    if isinstance(value, str):
        return parse_formula(value, draft.initial, where)
    return const(as_number(value, where))


def as_number(value: object, what: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or value != value:
        raise ModelError(f"Give a number for {what}, not {value!r}.")
    try:
        return float(value)
    except OverflowError:
        return -math.inf if value < 0 else math.inf


def _draft_reaction(reaction: Reaction, default_name: str, draft: Draft) -> DraftReaction:
    if not isinstance(reaction, Reaction) or not isinstance(reaction.equation, str):
        raise ModelError(f"{reaction!r} is not a reaction. Write Reaction('X =>', 'g*X').")
    label, _, equation = plain_signs(clean_text(reaction.equation)).rpartition(":")
    name = str(reaction.name or label.strip() or default_name)
    parts = _ARROW.split(equation)
    if len(parts) != 3:
        raise ModelError(
            f"The equation {reaction.equation!r} needs exactly one arrow, as in '2 A + B => C'."
        )
    left, arrow, right = parts
    return DraftReaction(
        name,
        _side(left, reaction.equation, draft),
        _side(right, reaction.equation, draft),
        _formula(reaction.propensity, draft, f"the propensity of reaction {name}"),
        reversible=arrow != "=>",
    )


def _side(text: str, equation: str, draft: Draft) -> list[tuple[str, Expr]]:
    if text.strip() in ("", "0", "∅"):
        return []
    side = []
    for term in map(str.strip, text.split("+")):
        if not (match := _TERM.fullmatch(term)):
            raise ModelError(
                f"Cannot read {term!r} in the equation {equation!r}. Write it like '2 A + B => C'."
            )
        if match[2] not in draft.species:
            unknown = unknown_name("species", match[2], draft.species)
            raise ModelError(f"Cannot read the equation {equation!r}. {unknown}")
        side.append((match[2], const(float(match[1] or 1))))
    return side
