"""Read one setting as people type it, or say what is wrong with it."""

import math
import numbers
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Set
from contextlib import suppress
from itertools import islice
from typing import Any, TypeVar

from sensdask.errors import SettingsError, unknown_name

T = TypeVar("T")

MOST_ESTIMATES = 2_000_000
LARGEST_WHOLE = 2**63 - 1
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)", re.IGNORECASE | re.ASCII)


def is_list(given: object) -> bool:
    is_single = isinstance(given, str | bytes | Mapping) or getattr(given, "ndim", None) == 0
    return isinstance(given, Iterable) and not is_single


def axis(name: str, given: Any, read: Callable[[str, Any], T]) -> tuple[T, ...]:
    """One value or a list of them, each checked by `read`, without repeats."""
    if not is_list(given):
        return (read(name, given),)
    items = list(islice(given, MOST_ESTIMATES + 1))
    if len(items) > MOST_ESTIMATES:
        raise SettingsError(
            f"{name} has more than {MOST_ESTIMATES:,} values, which is the limit on the estimates "
            "of one sweep. Give fewer."
        )
    if not items:
        raise SettingsError(f"{name} is an empty list. Give at least one value.")
    labels: list[Any] = [read(name, item) for item in items]
    return tuple(dict.fromkeys(sorted(labels) if isinstance(given, Set) else labels))


def text(name: str, given: Any) -> str:
    given = _unwrapped(given)
    if not isinstance(given, str) or not given.strip():
        raise SettingsError(
            f"{name} must be text in quotes, or a list of such, not {_shown(given)}."
        )
    return given.strip()


def choice(kind: str, known: Collection[str]) -> Callable[[str, Any], str]:
    """A reader of names that takes tauIPA, τIPA and tau-IPA for tauipa."""

    def read(name: str, given: Any) -> str:
        typed = text(name, given)
        folded = re.sub(r"[-_\s]", "", typed.casefold().replace("τ", "tau"))
        if folded not in known:
            if "," in typed:
                raise SettingsError(
                    f'Give several {kind}s as a list, ["a", "b"], not as {typed!r}.'
                )
            raise SettingsError(unknown_name(kind, typed, known))
        return folded

    return read


def finite(name: str, given: Any) -> float:
    value = _number(name, given)
    if not math.isfinite(value):
        raise SettingsError(f"{name} must be a finite number, not {value}.")
    return value


def positive(name: str, given: Any) -> float:
    return positive_or_infinite(name, finite(name, given))


def tidy_positive(name: str, given: Any) -> float:
    """A whole number stays one, as a label."""
    value = positive(name, given)
    return int(value) if value.is_integer() and value < 2**53 else value


def positive_or_infinite(name: str, given: Any) -> float:
    value = _number(name, given)
    if not value > 0:
        raise SettingsError(f"{name} must be positive, not {value:g}.")
    return value


def not_negative(name: str, given: Any) -> float:
    value = finite(name, given)
    if value < 0:
        raise SettingsError(f"{name} must be zero or positive, not {value:g}.")
    return value


def fraction(name: str, given: Any) -> float:
    value = finite(name, given)
    if not 0 < value < 1:
        raise SettingsError(f"{name} must lie between 0 and 1, such as 0.03, not {value:g}.")
    return value


def whole(name: str, given: Any, least: int = 1) -> int:
    """Takes 1e5 and 100000.0 too."""
    given = _unwrapped(given)
    value = finite(name, given)
    if not value.is_integer() or value < least:
        kind = "a positive whole number" if least == 1 else f"a whole number, {least} or more"
        raise SettingsError(f"{name} must be {kind}, not {_shown(given)}.")
    has_all_digits = isinstance(given, int) or (isinstance(given, str) and given.strip().isdigit())
    count = int(given if has_all_digits else value)
    if count > LARGEST_WHOLE:
        raise SettingsError(f"{name} must be less than 2^63, not {value:g}.")
    return count


def _number(name: str, given: Any) -> float:
    given = _unwrapped(given)
    if isinstance(given, str) and _NUMBER.fullmatch(given.strip()):
        return float(given) + 0.0
    if isinstance(given, bool) or not isinstance(given, numbers.Real):
        wanted = "one number" if is_list(given) else "a number, such as 0.5 or 1e5"
        raise SettingsError(f"{name} must be {wanted}, not {_shown(given)}.")
    try:
        return float(given) + 0.0  # adding 0.0 turns -0.0 into 0.0
    except OverflowError:
        raise SettingsError(f"{name} is too large to be a floating-point number.") from None


def _unwrapped(given: Any) -> Any:
    """The plain value in a NumPy or xarray scalar."""
    with suppress(NotImplementedError):  # a key of JAX has no plain value
        return given.item() if getattr(given, "ndim", None) == 0 else given
    return given


def _shown(given: object) -> str:
    shown = repr(given)
    return shown if len(shown) <= 60 else shown[:57] + "..."
