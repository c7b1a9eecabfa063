"""Numbers and names as text that no terminal, spreadsheet or plot takes for a command."""

import math
import unicodedata
from decimal import Decimal
from numbers import Real

FORMULA_STARTS = ("=", "+", "-", "@")
_SIGNS = {"±": "+/-", "×": "x", "·": "*", "−": "-", "≤": "<=", "≥": ">=", "→": "->", "µ": "mu"}


def printable(name: object) -> str:
    """Spell out control characters, so that a name cannot move the cursor or break a row."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(name))


def encodable(text: str, encoding: str | None) -> str:
    """Spell out what a terminal with this encoding cannot show: +/- for ±, theta for θ."""
    return "".join(c if c.encode(encoding or "utf-8", "ignore") else _spelled(c) for c in text)


def _spelled(character: str) -> str:
    name = unicodedata.name(character, "").replace("LAMDA", "LAMBDA")
    if name.startswith(("GREEK SMALL LETTER", "GREEK CAPITAL LETTER")):
        letter = name.split()[3]
        return letter.lower() if character.islower() else letter.capitalize()
    return _SIGNS.get(character) or ascii(character)[1:-1]


def spreadsheet_text(name: object) -> str:
    text = printable(name)
    return "'" + text if text.lstrip().startswith(FORMULA_STARTS) else text


def label_text(label: object) -> str:
    """A coordinate's value; empty where it is missing."""
    if isinstance(label, Real):
        return "" if math.isnan(label) else f"{float(label):.12g}"
    return "" if label is None else printable(label)


def round_to_error(value: float, stderr: float) -> tuple[str, str]:
    """The error to two significant digits, and the value to the same place."""
    if not (math.isfinite(value) and math.isfinite(stderr) and stderr > 0):
        return f"{value + 0.0:.6g}", f"{stderr:.2g}"
    last_place = _leading_place(stderr) - 1
    exponent = _leading_place(max(abs(value), stderr))
    if exponent - last_place > 14:  # the error is below the precision of the value
        return f"{value:.15g}", f"{stderr:.1e}"
    shift, suffix = (0, "") if -4 <= exponent < 7 else (exponent, f"e{exponent}")

    def rounded(number: float) -> str:
        digits = Decimal(number).quantize(Decimal(1).scaleb(last_place)).scaleb(-shift)
        return f"{digits:zf}{suffix}"

    return rounded(value), rounded(stderr)


def _leading_place(number: float) -> int:
    """The power of ten of the first digit after rounding to two: -1 for 0.0996."""
    return int(f"{number:.1e}".partition("e")[2])
