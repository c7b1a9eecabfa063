"""Turning what libSBML logs into a refusal. Its calls can log an error and report success."""

import re
from collections.abc import Iterable
from typing import Any

import libsbml

from sensdask.errors import ModelError

# Faults in notes, annotations and ontology terms, which leave the mathematics whole.
_HARMLESS = {10307, 10308, 10309, *range(10401, 10405), *range(10801, 10806)}
# Beside a package that libSBML does not know, a reference to nothing is a mere warning.
PERHAPS_DANGLING = {
    libsbml.CompIdRefMayReferenceUnknownPackage,
    libsbml.CompMetaIdRefMayReferenceUnknownPkg,
}


def logged_errors(document: Any, warnings: Iterable[int] = ()) -> list[Any]:
    """Those that bear on the mathematics, and any of the given `warnings`."""
    return [
        error
        for error in map(document.getError, range(document.getNumErrors()))
        if error.getErrorId() in warnings
        or (
            error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and error.getErrorId() not in _HARMLESS
        )
    ]


def raise_first(errors: Iterable[Any], remedy: str) -> None:
    for error in errors:
        detail = re.split(r"Reference: .*\n", error.getMessage())[-1].strip()
        message = " ".join(f"{error.getShortMessage().rstrip('.')}. {detail}".split())[:600]
        raise ModelError(
            f"The SBML is not valid at line {error.getLine()}: {message.rstrip('.')}. {remedy}"
        )
