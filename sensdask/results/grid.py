"""The axes of a sweep, and where on them a job's estimates belong."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from sensdask.estimators.settings import AXES
from sensdask.results.record import Record

VALUE_SUFFIX = "_value"


@dataclass(frozen=True)
class Grid:
    axes: Mapping[str, tuple[Any, ...]]  # method, theta, settings, and NAME_value for parameters
    listed: frozenset[str]  # the axes that are dimensions even with one label
    outputs: tuple[str, ...]
    times: tuple[float, ...]
    parameters: Mapping[str, float]  # the model's own values

    @cached_property
    def swept(self) -> tuple[str, ...]:
        """The axes that are dimensions; the others are scalar coordinates."""
        return tuple(name for name, axis in self.axes.items() if name in self.listed or axis[1:])

    @property
    def sizes(self) -> dict[str, int]:
        sizes = {name: len(self.axes[name]) for name in self.swept}
        return sizes | {"output": len(self.outputs), "time": len(self.times)}

    @cached_property
    def value_axes(self) -> dict[str, tuple[float, ...]]:
        """By parameter name."""
        return {
            name.removesuffix(VALUE_SUFFIX): labels
            for name, labels in self.axes.items()
            if name.endswith(VALUE_SUFFIX)
        }

    @cached_property
    def _positions(self) -> dict[str, dict[Any, int]]:
        return {name: {label: i for i, label in enumerate(self.axes[name])} for name in self.swept}

    def cells(self, record: Record, theta: str) -> Iterator[tuple[int | slice, ...]]:
        """Indices of the (output, time) tables that hold the record's estimates for `theta`."""
        return itertools.product(*(self._along(name, record, theta) for name in self.swept))

    def _along(self, name: str, record: Record, theta: str) -> Sequence[int | slice]:
        labels: list[Any]
        if name in ("method", "theta"):
            labels = [record.method if name == "method" else theta]
        elif name.endswith(VALUE_SUFFIX):
            labels = [self._value(record, name.removesuffix(VALUE_SUFFIX))]
        elif name not in record.settings:
            return [slice(None)]
        else:
            labels = [record.settings[name]]
            implied = AXES[name].implied
            if implied and labels[0] == implied(record.settings, self._value(record, theta)):
                labels.append(None)
        positions = self._positions[name]
        return [positions[label] for label in labels if label in positions]

    def _value(self, record: Record, parameter: str) -> float:
        return record.values.get(parameter, self.parameters[parameter])

    def extended(self, asked: Grid, records: Collection[Record], unused: Collection[str]) -> Grid:
        """This stored grid joined with a new one, with room for all of the stored `records`.

        `unused` names the axes of `asked` that were neither given nor needed by its methods.
        """
        axes = {}
        for name in _joined(tuple(self.axes), tuple(asked.axes)):
            absent = (
                (self.parameters[name.removesuffix(VALUE_SUFFIX)],)
                if name.endswith(VALUE_SUFFIX)
                else ()
            )
            old, new = self.axes.get(name, absent), asked.axes.get(name, absent)
            if old and name in unused:
                new = ()
            if new and name in AXES and AXES[name].has_placeholder and old == (AXES[name].default,):
                old = old if any(name in record.settings for record in records) else ()
            axes[name] = _joined(old, new)
        return Grid(axes, self.listed | asked.listed, self.outputs, self.times, self.parameters)


def _joined(old: tuple[Any, ...], new: tuple[Any, ...]) -> tuple[Any, ...]:
    """In the new order where that covers the old, so that the result is that of a fresh sweep."""
    return new if set(old) <= set(new) else tuple(dict.fromkeys(old + new))
