"""A vector of `LANES` floats for Numba, which LLVM maps onto whatever registers the CPU has.

The auto-vectoriser gives up on recurrences, on sums over a variable number of taps and on short
rows. With explicit vectors, the kernels read like scalar code and none of that matters. Numbers
mix freely with vectors and take their precision. Nothing here checks bounds.
"""

import operator
import platform
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .jit import allocator, routine

LANES = 32

Vector = Any
_INT32 = ir.IntType(32)
_ESTIMATE = ["afn", "arcp", "contract", "reassoc"]
_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH_TO_ZERO = 0x8000
_DENORMALS_ARE_ZERO = 0x40


class _VectorType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"vector({dtype})")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _VectorType) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, LANES))


def _splat(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, LANES), ir.Undefined)
    first = builder.insert_element(empty, value, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT32, LANES), None))


def _vectors(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """The arguments, with each number repeated into a vector of the result's type."""
    dtype = signature.return_type.dtype
    return [
        arg
        if isinstance(kind, _VectorType)
        else _splat(builder, context.cast(builder, arg, kind, dtype))
        for arg, kind in zip(args, signature.args, strict=False)
    ]


def _first_lanes(builder: Any, count: Any) -> Any:
    lanes = ir.Constant(ir.VectorType(_INT32, LANES), list(range(LANES)))
    return builder.icmp_signed("<", lanes, _splat(builder, builder.trunc(count, _INT32)))


def _call(builder: Any, name: str, result: Any, *args: Any, **flags: Any) -> Any:
    signature = ir.FunctionType(result, [arg.type for arg in args])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}")
    return builder.call(function, args, **flags)


def _suffix(vector: Any) -> str:
    return f"v{LANES}f{vector.dtype.bitwidth}"


def _address(context: Any, builder: Any, kind: Any, array: Any, at: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    vector = context.get_value_type(_VectorType(kind.dtype))
    return builder.bitcast(builder.gep(data, [at]), vector.as_pointer())


def _define(functions: tuple[Any, ...], build: Callable[[Any, Any, Any], Any]) -> None:
    def typer(context: Any) -> Any:
        return lambda a, b: next((x for x in (a, b) if isinstance(x, _VectorType)), None)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return build(builder, *_vectors(context, builder, signature, args))

    for function in functions:
        type_callable(function)(typer)
        lower_builtin(function, _VectorType, types.Any)(lower)
        lower_builtin(function, types.Number, _VectorType)(lower)


_define((operator.add, operator.iadd), lambda b, x, y: b.fadd(x, y, flags=["contract"]))
_define((operator.sub, operator.isub), lambda b, x, y: b.fsub(x, y, flags=["contract"]))
_define((operator.mul, operator.imul), lambda b, x, y: b.fmul(x, y, flags=["contract"]))
_define((operator.truediv,), lambda b, x, y: b.fdiv(x, y))


@intrinsic
def load(_: Any, array: Any, at: Any, count: Any) -> Any:
    """``array[at : at + count]``, filled up with zeros."""
    vector = _VectorType(array.dtype)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, array, args[0], args[1])
        kind = context.get_value_type(vector)
        result = cgutils.alloca_once(builder, kind)
        with builder.if_else(builder.icmp_signed(">=", args[2], args[2].type(LANES))) as branches:
            with branches[0]:
                builder.store(builder.load(address, align=1, typ=kind), result)
            with branches[1]:
                masked = (address, _INT32(1), _first_lanes(builder, args[2]), kind(None))
                name = f"masked.load.{_suffix(vector)}.p0"
                builder.store(_call(builder, name, kind, *masked), result)
        return builder.load(result)

    return vector(array, types.intp, types.intp), lower


@intrinsic
def store(_: Any, array: Any, at: Any, count: Any, vector: Any) -> Any:
    """Write the first lanes of a vector to ``array[at : at + count]``."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, array, args[0], args[1])
        with builder.if_else(builder.icmp_signed(">=", args[2], args[2].type(LANES))) as branches:
            with branches[0]:
                builder.store(args[3], address, align=1)
            with branches[1]:
                masked = (args[3], address, _INT32(1), _first_lanes(builder, args[2]))
                _call(builder, f"masked.store.{_suffix(vector)}.p0", ir.VoidType(), *masked)

    return types.void(array, types.intp, types.intp, _VectorType(array.dtype)), lower


@intrinsic
def full(_: Any, value: Any, like: Any) -> Any:
    """A number in every lane, in the precision of an array."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _vectors(context, builder, signature, args[:1])[0]

    return _VectorType(like.dtype)(value, like), lower


@intrinsic
def head(_: Any, vector: Any, rest: Any, count: Any) -> Any:
    """The first ``count`` lanes of ``vector``, then ``rest``."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        choices = _vectors(context, builder, signature, args[:2])
        return builder.select(_first_lanes(builder, args[2]), *choices)

    return vector(vector, rest, types.intp), lower


@intrinsic
def if_negative(_: Any, vector: Any, then: Any, otherwise: Any) -> Any:
    """``then`` in the lanes where ``vector < 0``, and ``otherwise`` elsewhere, NaN included."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        test, *choices = _vectors(context, builder, signature, args)
        return builder.select(builder.fcmp_ordered("<", test, test.type(None)), *choices)

    return vector(vector, then, otherwise), lower


@intrinsic
def interleave(_: Any, a: Any, b: Any) -> Any:
    """``a[0], b[0], a[1], b[1], …``, as two vectors."""
    pair = types.UniTuple(a, 2)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        order = [i // 2 + i % 2 * LANES for i in range(2 * LANES)]
        mask = ir.VectorType(_INT32, LANES)
        halves = [
            builder.shuffle_vector(*args, mask(part)) for part in (order[:LANES], order[LANES:])
        ]
        return context.make_tuple(builder, pair, halves)

    return pair(a, a), lower


@intrinsic
def rsqrt(_: Any, vector: Any) -> Any:
    """``1 / sqrt(vector)``; in float32 the CPU's estimate and a Newton step, good to 2 ulp."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = args[0].type
        root = _call(builder, f"sqrt.{_suffix(vector)}", kind, args[0], fastmath=_ESTIMATE)
        return builder.fdiv(_splat(builder, kind.element(1)), root, flags=_ESTIMATE)

    return vector(vector), lower


@intrinsic
def reciprocal(_: Any, vector: Any) -> Any:
    """``1 / vector``, as accurate as `rsqrt`."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fdiv(_splat(builder, args[0].type.element(1)), args[0], flags=_ESTIMATE)

    return vector(vector), lower


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name = f"vector.reduce.fadd.{_suffix(vector)}"
        zero = args[0].type.element(0)
        return _call(builder, name, zero.type, zero, args[0], fastmath=["reassoc"])

    return vector.dtype(vector), lower


@intrinsic
def flush_denormals(_: Any, enable: Any) -> Any:
    """Set whether this thread treats denormals as zero, and return what was set before.

    Squares of collapsed groups underflow, and x86 takes a hundred cycles over each of them.
    """

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not _X86:
            return args[0]
        bits = _INT32(_FLUSH_TO_ZERO | _DENORMALS_ARE_ZERO)
        slot = cgutils.alloca_once(builder, _INT32)
        _call(builder, "x86.sse.stmxcsr", ir.VoidType(), slot)
        mode = builder.load(slot)
        on = builder.or_(mode, bits)
        off = builder.and_(mode, builder.not_(bits))
        builder.store(builder.select(args[0], on, off), slot)
        _call(builder, "x86.sse.ldmxcsr", ir.VoidType(), slot)
        return builder.icmp_unsigned("==", mode, on)

    return types.boolean(types.boolean), lower


@allocator
def scratch(count: int, length: int, like: Any) -> Any:
    """Zeroed rows that start on cache lines and have room for a vector past their ``length``."""
    pitch = (length // LANES + 2) * LANES
    memory = np.zeros(count * pitch + LANES, like.dtype)
    skip = (64 - np.int64(memory.ctypes.data) % 64) // like.itemsize
    return memory[skip : skip + count * pitch].reshape(count, pitch)


@routine
def copy(to: Any, source: Any) -> None:
    """Copy between `scratch` rows."""
    for i in range(0, len(source), LANES):
        store(to, i, LANES, load(source, i, LANES))


@routine
def transpose(block: Any) -> None:
    """Transpose the square that starts ``block`` into the one after it, by perfect shuffles."""
    source = 0
    target = LANES * LANES
    half = LANES * LANES // 2
    for _ in range(5):  # log2(LANES), which is odd.
        for i in range(0, half, LANES):
            low, high = interleave(
                load(block, source + i, LANES), load(block, source + half + i, LANES)
            )
            store(block, target + 2 * i, LANES, low)
            store(block, target + 2 * i + LANES, LANES, high)
        source, target = target, source
