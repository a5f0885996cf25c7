"""Rows of scratch memory, as a Numba type with four fields.

Numba hands over an array as seven or more, and checks every index. The kernels for small planes
pass dozens of buffers to loops of a few vectors, where that cost as much as the arithmetic.

``rows[k]`` is one row, ``len(rows)`` is their count, and `vectors` reads and writes from the start
of the first.
"""

import operator
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils, imputils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .jit import allocator

Rows = Any

_CACHE_LINE = 64  # bytes


class RowsType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"rows({dtype})")


@register_model(RowsType)
class _RowsModel(models.StructModel):
    def __init__(self, manager: Any, rows: RowsType) -> None:
        coupled = [
            ("meminfo", types.MemInfoPointer(rows.dtype)),  # It keeps the memory alive.
            ("data", types.CPointer(rows.dtype)),
            ("stride", types.intp),
            ("count", types.intp),
        ]
        super().__init__(manager, rows, coupled)


@intrinsic
def rows_in(_: Any, array: Any, start: Any, stride: Any, count: Any) -> Any:
    """Rows in the memory of a contiguous array."""
    kind = RowsType(array.dtype)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        memory = context.make_array(array)(context, builder, args[0])
        rows = cgutils.create_struct_proxy(kind)(context, builder)
        rows.meminfo = memory.meminfo
        rows.data = builder.gep(memory.data, [args[1]])
        rows.stride = args[2]
        rows.count = args[3]
        return imputils.impl_ret_borrowed(context, builder, kind, rows._getvalue())

    return kind(array, types.intp, types.intp, types.intp), lower


@allocator
def aligned(count: int, length: int, margin: int, like: Any) -> Rows:
    """Zeroed rows, with a ``margin`` on both sides of each. With lengths and margins of whole cache
    lines, they start on one."""
    stride = length + 2 * margin
    memory = np.zeros(count * stride + _CACHE_LINE, like.dtype)
    skip = (_CACHE_LINE - np.int64(memory.ctypes.data) % _CACHE_LINE) // like.itemsize
    return rows_in(memory, skip + margin, stride, count)


def _part(context: Any, builder: Any, kind: Any, value: Any, first: Any, count: Any) -> Any:
    rows = cgutils.create_struct_proxy(kind)(context, builder, value)
    rows.data = builder.gep(rows.data, [builder.mul(first, rows.stride)])
    rows.count = count
    return imputils.impl_ret_borrowed(context, builder, kind, rows._getvalue())


@intrinsic
def nth(_: Any, kind: Any, index: Any, count: Any) -> Any:
    """The rows of one step, in a history that has ``count`` for each."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows, index, count = args
        return _part(context, builder, kind, rows, builder.mul(index, count), count)

    return kind(kind, types.intp, types.intp), lower


@type_callable(operator.getitem)
def _type_of_row(context: Any) -> Any:
    return lambda rows, index: rows if isinstance(rows, RowsType) else None


@lower_builtin(operator.getitem, RowsType, types.Integer)
def _row(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    rows, index = args
    return _part(context, builder, signature.return_type, rows, index, index.type(1))


@type_callable(len)
def _type_of_length(context: Any) -> Any:
    return lambda rows: types.intp if isinstance(rows, RowsType) else None


@lower_builtin(len, RowsType)
def _length(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return cgutils.create_struct_proxy(signature.args[0])(context, builder, args[0]).count
