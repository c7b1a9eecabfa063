"""Arrays as the kernels see them: an address, a length and a row width.

Numba's own arrays take nine words and check for negative indices. These take three, so they
are cheap to pass and quick to compile. They support `len` and plain indexing.
"""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import config, types
from numba.core import cgutils
from numba.extending import NativeValue, lower_builtin, models, register_model, type_callable, unbox


class BareArray(types.Type):
    def __init__(self, dtype: Any, ndim: int) -> None:
        self.dtype, self.ndim, self.element = dtype, ndim, np.dtype(dtype.name)
        super().__init__(f"bare_{dtype}_{ndim}d")

    def accepts(self, index: Any) -> bool:
        parts = index.types if isinstance(index, types.BaseTuple) else [index]
        return len(parts) == self.ndim and all(isinstance(part, types.Integer) for part in parts)


@register_model(BareArray)
class _Model(models.StructModel):
    def __init__(self, manager: Any, array: BareArray) -> None:
        members = [("data", types.CPointer(array.dtype)), ("length", types.intp)]
        members += [("width", types.intp)] if array.ndim == 2 else []
        super().__init__(manager, array, members)


@unbox(BareArray)
def _unbox(array: BareArray, source: Any, c: Any) -> NativeValue:
    full_type = types.Array(array.dtype, array.ndim, "C")
    native = c.unbox(full_type, source)
    full = c.context.make_array(full_type)(c.context, c.builder, native.value)
    parts = [full.data, *cgutils.unpack_tuple(c.builder, full.shape)]
    return NativeValue(cgutils.make_anonymous_struct(c.builder, parts), is_error=native.is_error)


def address(
    context: Any, builder: Any, array: Any, index: Sequence[Any], kinds: Any, extent: int = 1
) -> Any:
    """Emit the address of `extent` elements. NUMBA_BOUNDSCHECK=1 checks that they are there."""
    places = [
        context.cast(builder, i, kind, types.intp) for i, kind in zip(index, kinds, strict=True)
    ]
    *row, offset = places
    if config.BOUNDSCHECK:
        last = builder.add(offset, offset.type(extent - 1))
        for axis, place in [*enumerate(places, 1), (len(places), last)]:
            outside = builder.icmp_unsigned(">=", place, builder.extract_value(array, axis))
            with cgutils.if_unlikely(builder, outside):
                context.call_conv.return_user_exc(builder, IndexError, ("out of bounds",))
    if row:
        offset = builder.add(builder.mul(row[0], builder.extract_value(array, 2)), offset)
    return builder.gep(builder.extract_value(array, 0), [offset])


def _element(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind = signature.args[1]
    if isinstance(kind, types.BaseTuple):
        return address(context, builder, args[0], cgutils.unpack_tuple(builder, args[1]), kind)
    return address(context, builder, args[0], [args[1]], [kind])


@type_callable(operator.getitem)
def _type_get(_: Any) -> Any:
    return lambda a, i: a.dtype if isinstance(a, BareArray) and a.accepts(i) else None


@type_callable(operator.setitem)
def _type_set(_: Any) -> Any:
    return lambda a, i, value: types.none if isinstance(a, BareArray) and a.accepts(i) else None


@type_callable(len)
def _type_len(_: Any) -> Any:
    return lambda a: types.intp if isinstance(a, BareArray) else None


@lower_builtin(operator.getitem, BareArray, types.Any)
def _get(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.load(_element(context, builder, signature, args))


@lower_builtin(operator.setitem, BareArray, types.Any, types.Any)
def _set(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    value = context.cast(builder, args[2], signature.args[2], signature.args[0].dtype)
    builder.store(value, _element(context, builder, signature, args))
    return context.get_dummy_value()


@lower_builtin(len, BareArray)
def _len(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.extract_value(args[0], 1)
