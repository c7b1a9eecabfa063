"""Named tuples as the kernels see them: the address of their fields, packed into 64-bit words.

Numba would copy every field at each call, which for a path is some 150 words. That was most of
the code to compile. A field is read where it is used, and cannot be assigned.
"""

import struct
from functools import cache
from typing import Any, get_args, get_type_hints

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    unbox,
)

from sensdask.kernels.numba_support.arrays import BareArray

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}


class Record(types.Type):
    def __init__(self, name: str, fields: dict[str, Any]) -> None:
        self.fields, self.places, self.words = fields, {}, 0
        for field, kind in fields.items():
            self.places[field] = self.words
            self.words += kind.words if isinstance(kind, Record) else 1 + getattr(kind, "ndim", 0)
        super().__init__(name)


@register_model(Record)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, record: Record) -> None:
        super().__init__(manager, record, cgutils.intp_t.as_pointer())


@unbox(Record)
def _unbox(record: Record, source: Any, c: Any) -> NativeValue:
    words = c.unbox(BareArray(types.int64, 1), source)
    return NativeValue(c.builder.extract_value(words.value, 0), is_error=words.is_error)


@infer_getattr
class _Fields(AttributeTemplate):
    key = Record

    def generic_resolve(self, record: Record, field: str) -> Any:
        return record.fields.get(field)


@lower_getattr_generic(Record)
def _read(context: Any, builder: Any, record: Record, words: Any, field: str) -> Any:
    def place(offset: int) -> Any:
        return builder.gep(words, [cgutils.intp_t(record.places[field] + offset)])

    def word(offset: int, of_type: Any) -> Any:
        value = builder.load(builder.bitcast(place(offset), of_type.as_pointer()))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    kind = record.fields[field]
    if isinstance(kind, Record):
        return place(0)
    if kind == types.boolean:
        return cgutils.is_not_null(builder, word(0, cgutils.intp_t))
    whole = context.get_value_type(kind)
    if isinstance(kind, BareArray):
        return cgutils.make_anonymous_struct(builder, [word(*p) for p in enumerate(whole.elements)])
    return word(0, whole)


@cache
def numba_type(annotation: Any) -> Any:
    """The type that a kernel's argument has inside numba."""
    if annotation in _SCALARS:
        return _SCALARS[annotation]
    if hasattr(annotation, "_fields"):
        hints = get_type_hints(annotation, include_extras=True)
        fields = {name: numba_type(hint) for name, hint in hints.items()}
        return Record(f"{annotation.__module__}.{annotation.__name__}", fields)
    _, dtype, ndim = get_args(annotation)
    return BareArray(getattr(types, dtype), ndim)


def as_argument(value: Any, kind: Any) -> Any:
    """What compiled code takes for `value`, whose arrays must be kept for as long as it runs."""
    words = _words(value, kind)
    return np.array(words, np.int64) if isinstance(kind, Record) else value


def _words(value: Any, kind: Any) -> list[int]:
    if isinstance(kind, Record):
        parts = zip(value, kind.fields.values(), strict=True)
        return [word for part in parts for word in _words(*part)]
    if isinstance(kind, BareArray):
        if (value.dtype, value.ndim, value.flags.c_contiguous) != (kind.element, kind.ndim, True):
            raise TypeError(f"expected a contiguous {kind}, not {value.dtype} {value.shape}")
        return [value.ctypes.data, *value.shape]
    if isinstance(kind, types.Float):
        return list(struct.unpack("q", struct.pack("d", value)))
    return [int(value)]
