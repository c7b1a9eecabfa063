"""Opening SBML text safely, and refusing the documents that we cannot read as a whole."""

import re
from itertools import pairwise
from typing import Any
from xml.parsers import expat

import libsbml

from sensdask.errors import ModelError
from sensdask.model.reading.limits import XML_DEPTH, check_submodels
from sensdask.symbolic.limits import FORMULA_TOKENS

# Faults in notes, annotations and ontology terms, which leave the mathematics whole.
_HARMLESS = {10307, 10308, 10309, *range(10401, 10405), *range(10801, 10806)}
_DRAWING = re.compile(r"/level3/version\d+/(layout|render)/|/bcb/sbml/(render/)?level2")


def open_document(text: str) -> Any:
    """A libSBML document with one flat model. Keep it for as long as any part of it is in use."""
    # The text is already decoded, so whatever encoding it declares no longer applies.
    body = re.sub(r"\A\s*<\?xml\s[^>]*\?>", "", text)
    text = '<?xml version="1.0" encoding="UTF-8"?>' + body
    screening = _Screening(text)
    if lacking := sorted(screening.required_packages - {"comp", "layout", "render"}):
        raise ModelError(
            f"The model requires the SBML package {lacking[0]!r}, which sensdask does not read. "
            "Export it as core SBML, with explicit reactions and fixed values."
        )
    document = libsbml.readSBMLFromString(screening.without_drawings())
    if document.getLevel() == 1:
        raise ModelError("The model is in SBML Level 1. Export it as Level 2 or 3.")
    _raise_first_error(document)
    if document.getModel() is None:
        raise ModelError("The SBML document holds no model. Export it again.")
    if document.getLevel() == 3 and document.getPlugin("comp") is not None:
        _flatten(document)
    return document


class _Screening:
    """A pass over the XML before libSBML sees it, which recurses and expands entities."""

    def __init__(self, text: str) -> None:
        self.required_packages: set[str] = set()
        self._children: list[int] = []  # so far, of each open element
        self._bytes = text.encode()
        self._drawing_prefixes: set[str] = set()
        self._drawing_depth: int | None = None  # of the open element that starts a drawing
        self._cuts: list[int] = []  # in turn, where a drawing starts and where the next tag does
        parser = self._parser = expat.ParserCreate(namespace_separator=" ")
        parser.StartNamespaceDeclHandler = self._declare
        parser.StartDoctypeDeclHandler = self._refuse_doctype
        parser.StartElementHandler = self._start
        parser.EndElementHandler = self._end
        try:
            parser.Parse(self._bytes, True)
        except expat.ExpatError as error:
            raise ModelError(
                f"The file is not well-formed XML: {error}. Mend that line or export it again."
            ) from None

    def without_drawings(self) -> str:
        """Layout and render, which libSBML may find invalid, are gone. Lines keep their numbers."""
        pieces = [self._bytes[a:b] for a, b in pairwise([0, *self._cuts, len(self._bytes)])]
        pieces[1::2] = [b"\n" * piece.count(b"\n") for piece in pieces[1::2]]
        text = b"".join(pieces).decode()
        for prefix in map(re.escape, self._drawing_prefixes):
            attribute = rf"""(?<=\s)(xmlns:{prefix}|{prefix}:[\w.-]+)\s*=\s*("[^"<]*"|'[^'<]*')"""
            text = re.sub(attribute, "", text)
        return text

    def _declare(self, prefix: str | None, namespace: str | None) -> None:
        if prefix and _DRAWING.search(namespace or ""):
            self._drawing_prefixes.add(prefix)

    def _close_cut(self) -> None:
        if self._drawing_depth is None and len(self._cuts) % 2:
            self._cuts.append(self._parser.CurrentByteIndex)

    def _end(self, name: str) -> None:
        self._close_cut()
        self._children.pop()
        if self._drawing_depth == len(self._children):
            self._drawing_depth = None

    def _refuse_doctype(self, name: str, *_: object) -> None:
        if name.lower() == "html":
            raise ModelError("The file is a web page, not SBML. Download the model file itself.")
        raise ModelError(
            "The file has a DOCTYPE, which can declare XML entities, and those are never "
            "expanded. SBML needs none: remove it."
        )

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        namespace, _, tag = name.rpartition(" ")
        self._close_cut()
        if self._children and self._drawing_depth is None and _DRAWING.search(namespace):
            self._drawing_depth = len(self._children)
            self._cuts.append(self._parser.CurrentByteIndex)
        if not self._children:
            self._read_root(tag, attributes)
        elif namespace.endswith("MathML"):
            self._children[-1] += 1
            if sum(self._children) > FORMULA_TOKENS:  # libSBML nests the terms of a sum
                raise ModelError(
                    f"A formula is longer than the limit of {FORMULA_TOKENS:,} terms. Shorten it."
                )
        elif tag == "externalModelDefinition":
            raise ModelError(
                "The model includes another file (externalModelDefinition), and a model is read "
                "from one file only. Export it flattened."
            )
        self._children.append(0)
        if len(self._children) > XML_DEPTH:
            raise ModelError(
                f"The XML is nested deeper than the limit of {XML_DEPTH:,} levels. Simplify it."
            )

    def _read_root(self, tag: str, attributes: dict[str, str]) -> None:
        if tag != "sbml":
            raise ModelError(f"The file is XML but not SBML: it starts with <{tag}>. Export SBML.")
        for key, value in attributes.items():
            if key.endswith(" required") and value.strip() in ("true", "1"):
                package = re.search(r"/level3/version\d+/(\w+)/", key)
                self.required_packages.add(package[1] if package else key.split()[0])


def _raise_first_error(document: Any) -> None:
    for error in map(document.getError, range(document.getNumErrors())):
        serious = error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR
        if serious and error.getErrorId() not in _HARMLESS:
            detail = re.split(r"Reference: .*\n", error.getMessage())[-1].strip()
            message = " ".join(f"{error.getShortMessage()}. {detail}".split())[:600]
            raise ModelError(f"The SBML is not valid at line {error.getLine()}: {message}")


def _flatten(document: Any) -> None:
    models = [document.getModel(), *document.getPlugin("comp").getListOfModelDefinitions()]
    check_submodels(
        {
            model.getId(): [s.getModelRef() for s in model.getPlugin("comp").getListOfSubmodels()]
            for model in models
        }
    )
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    options.addOption("performValidation", False)
    if document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
        _raise_first_error(document)
        raise ModelError("The model's submodels cannot be merged. Export it flattened.")
