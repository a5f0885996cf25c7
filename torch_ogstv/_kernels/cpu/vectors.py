"""Vectors of floats for Numba, which LLVM maps onto whatever registers the CPU has.

The auto-vectoriser gives up on recurrences, on sums over a variable number of taps and on short
rows. With explicit vectors, the kernels read like scalar code and none of that matters. Numbers
mix freely with vectors and take their precision. Nothing here checks bounds, and a negative index
reaches back before an array's start.

A kernel gets its vectors from `simd`, whose are wide, or from `registers`.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Vector = Any
_INT32 = ir.IntType(32)
_ESTIMATE = ["afn", "arcp", "contract", "reassoc"]


class _VectorType(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype = dtype
        self.lanes = lanes
        super().__init__(f"vector({dtype}, {lanes})")

    @property
    def suffix(self) -> str:
        """In the names of LLVM's intrinsics."""
        return f"v{self.lanes}f{self.dtype.bitwidth}"


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _VectorType) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _splat(builder: Any, value: Any, lanes: int) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, lanes), ir.Undefined)
    first = builder.insert_element(empty, value, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT32, lanes), None))


def _vectors(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """The arguments, with each number repeated into a vector of the result's type."""
    result = signature.return_type
    return [
        arg
        if isinstance(kind, _VectorType)
        else _splat(builder, context.cast(builder, arg, kind, result.dtype), result.lanes)
        for arg, kind in zip(args, signature.args, strict=False)
    ]


def _first_lanes(builder: Any, count: Any, lanes: int) -> Any:
    numbers = ir.Constant(ir.VectorType(_INT32, lanes), list(range(lanes)))
    return builder.icmp_signed("<", numbers, _splat(builder, builder.trunc(count, _INT32), lanes))


def _call(builder: Any, name: str, result: Any, *args: Any, **flags: Any) -> Any:
    signature = ir.FunctionType(result, [arg.type for arg in args])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}")
    return builder.call(function, args, **flags)


def _element_address(context: Any, builder: Any, kind: Any, array: Any, at: Any) -> Any:
    """In an array, or in `rows`."""
    return builder.gep(context.make_helper(builder, kind, array).data, [at])


def _address(context: Any, builder: Any, signature: Any, args: Any, vector: Any) -> Any:
    """Of a vector, in the array that is the first argument, at the index that is the second."""
    element = _element_address(context, builder, signature.args[0], args[0], args[1])
    return builder.bitcast(element, context.get_value_type(vector).as_pointer())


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


def loader(lanes: int) -> Any:
    @intrinsic
    def load(_: Any, array: Any, at: Any, count: Any) -> Any:
        """``array[at : at + count]``, filled up with zeros."""
        vector = _VectorType(array.dtype, lanes)

        def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            address = _address(context, builder, signature, args, vector)
            count = args[2]
            kind = context.get_value_type(vector)
            result = cgutils.alloca_once(builder, kind)
            with builder.if_else(builder.icmp_signed(">=", count, count.type(lanes))) as (
                whole,
                part,
            ):
                with whole:
                    builder.store(builder.load(address, align=1, typ=kind), result)
                with part:
                    masked = (address, _INT32(1), _first_lanes(builder, count, lanes), kind(None))
                    name = f"masked.load.{vector.suffix}.p0"
                    builder.store(_call(builder, name, kind, *masked), result)
            return builder.load(result)

        return vector(array, types.intp, types.intp), lower

    return load


def getter(lanes: int) -> Any:
    @intrinsic
    def get(_: Any, array: Any, at: Any) -> Any:
        """A whole vector."""
        vector = _VectorType(array.dtype, lanes)

        def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            address = _address(context, builder, signature, args, vector)
            return builder.load(address, align=1, typ=context.get_value_type(vector))

        return vector(array, types.intp), lower

    return get


def filler(lanes: int) -> Any:
    @intrinsic
    def full(_: Any, value: Any, like: Any) -> Any:
        """A number in every lane, in the precision of an array."""

        def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return _vectors(context, builder, signature, args[:1])[0]

        return _VectorType(like.dtype, lanes)(value, like), lower

    return full


@intrinsic
def store(_: Any, array: Any, at: Any, count: Any, vector: Any) -> Any:
    """Write the first lanes of a vector to ``array[at : at + count]``."""
    lanes = vector.lanes

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature, args, vector)
        count, value = args[2:]
        with builder.if_else(builder.icmp_signed(">=", count, count.type(lanes))) as (whole, part):
            with whole:
                builder.store(value, address, align=1)
            with part:
                masked = (value, address, _INT32(1), _first_lanes(builder, count, lanes))
                _call(builder, f"masked.store.{vector.suffix}.p0", ir.VoidType(), *masked)

    return types.void(array, types.intp, types.intp, _VectorType(array.dtype, lanes)), lower


@intrinsic
def put(_: Any, array: Any, at: Any, vector: Any) -> Any:
    """Write a whole vector."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args, vector), align=1)

    return types.void(array, types.intp, _VectorType(array.dtype, vector.lanes)), lower


@intrinsic
def peek(_: Any, array: Any, at: Any) -> Any:
    """One number."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_element_address(context, builder, array, *args))

    return array.dtype(array, types.intp), lower


@intrinsic
def poke(_: Any, array: Any, at: Any, value: Any) -> Any:
    """Write one number."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _element_address(context, builder, array, *args[:2]))

    return types.void(array, types.intp, array.dtype), lower


@intrinsic
def head(_: Any, vector: Any, rest: Any, count: Any) -> Any:
    """The first ``count`` lanes of ``vector``, then ``rest``."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        choices = _vectors(context, builder, signature, args[:2])
        return builder.select(_first_lanes(builder, args[2], vector.lanes), *choices)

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
    lanes = a.lanes

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        order = [i // 2 + i % 2 * lanes for i in range(2 * lanes)]
        mask = ir.VectorType(_INT32, lanes)
        halves = [
            builder.shuffle_vector(*args, mask(part)) for part in (order[:lanes], order[lanes:])
        ]
        return context.make_tuple(builder, pair, halves)

    return pair(a, a), lower


@intrinsic
def deinterleave(_: Any, a: Any, b: Any) -> Any:
    """The inverse of `interleave`."""
    pair = types.UniTuple(a, 2)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        mask = ir.VectorType(_INT32, a.lanes)
        orders = (list(range(first, 2 * a.lanes, 2)) for first in (0, 1))
        return context.make_tuple(
            builder, pair, [builder.shuffle_vector(*args, mask(x)) for x in orders]
        )

    return pair(a, a), lower


def transposer(lanes: int) -> Any:
    @intrinsic
    def transpose(_: Any, out: Any, at: Any, pitch: Any, source: Any, start: Any, step: Any) -> Any:
        """Transpose the vectors ``source[start + k·step]`` into ``out[at + k·pitch]``."""
        vector = _VectorType(out.dtype, lanes)

        def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
            kind = context.get_value_type(vector)

            def addresses(array_type: Any, array: Any, first: Any, stride: Any) -> list[Any]:
                indices = (
                    builder.add(first, builder.mul(stride, stride.type(k))) for k in range(lanes)
                )
                elements = (
                    _element_address(context, builder, array_type, array, i) for i in indices
                )
                return [builder.bitcast(element, kind.as_pointer()) for element in elements]

            rows = [builder.load(x, align=1, typ=kind) for x in addresses(source, *args[3:])]
            for row, address in zip(
                _transposed(builder, rows), addresses(out, *args[:3]), strict=True
            ):
                builder.store(row, address, align=1)

        return types.void(out, types.intp, types.intp, source, types.intp, types.intp), lower

    return transpose


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Swap the off-diagonal quarters of ever smaller squares."""
    lanes = len(rows)
    mask = ir.VectorType(_INT32, lanes)
    side = lanes // 2
    while side:
        upper = mask([i - side + lanes if i & side else i for i in range(lanes)])
        lower = mask([i + lanes if i & side else i + side for i in range(lanes)])
        for k in (k for k in range(lanes) if not k & side):
            pair = rows[k], rows[k + side]
            rows[k] = builder.shuffle_vector(*pair, upper)
            rows[k + side] = builder.shuffle_vector(*pair, lower)
        side //= 2
    return rows


@intrinsic
def magnitude(_: Any, vector: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, f"fabs.{vector.suffix}", args[0].type, args[0])

    return vector(vector), lower


@intrinsic
def nearest(_: Any, vector: Any) -> Any:
    """The nearest whole numbers."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, f"rint.{vector.suffix}", args[0].type, args[0])

    return vector(vector), lower


@intrinsic
def sqrt(_: Any, vector: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, f"sqrt.{vector.suffix}", args[0].type, args[0])

    return vector(vector), lower


@intrinsic
def rsqrt(_: Any, vector: Any) -> Any:
    """``1 / sqrt(vector)``; in float32 the CPU's estimate and a Newton step, good to 2 ulp."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = args[0].type
        root = _call(builder, f"sqrt.{vector.suffix}", kind, args[0], fastmath=_ESTIMATE)
        return builder.fdiv(_splat(builder, kind.element(1), vector.lanes), root, flags=_ESTIMATE)

    return vector(vector), lower


@intrinsic
def reciprocal(_: Any, vector: Any) -> Any:
    """``1 / vector``, as accurate as `rsqrt`."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        one = _splat(builder, args[0].type.element(1), vector.lanes)
        return builder.fdiv(one, args[0], flags=_ESTIMATE)

    return vector(vector), lower


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name = f"vector.reduce.fadd.{vector.suffix}"
        zero = args[0].type.element(0)
        return _call(builder, name, zero.type, zero, args[0], fastmath=["reassoc"])

    return vector.dtype(vector), lower


@intrinsic
def largest(_: Any, vector: Any) -> Any:
    """The largest lane that is not NaN."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, f"vector.reduce.fmax.{vector.suffix}", args[0].type.element, args[0])

    return vector.dtype(vector), lower
