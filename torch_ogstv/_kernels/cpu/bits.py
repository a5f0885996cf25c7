"""The exponent and the mantissa of `vectors`, read from their bits and written to them."""

from typing import Any

from llvmlite import ir
from numba.extending import intrinsic

_MANTISSA_BITS = {32: 23, 64: 52}
_EXPONENT_BIAS = {32: 127, 64: 1023}


def _integers(vector: Any) -> Any:
    """The type that has the same bits. Calling it makes a constant."""
    return ir.VectorType(ir.IntType(vector.dtype.bitwidth), vector.lanes)


@intrinsic
def octave(_: Any, vector: Any) -> Any:
    """``floor(log2(vector))``, for positive values."""
    width = vector.dtype.bitwidth

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        integers = _integers(vector)
        biased = builder.lshr(builder.bitcast(args[0], integers), integers(_MANTISSA_BITS[width]))
        return builder.sitofp(builder.sub(biased, integers(_EXPONENT_BIAS[width])), args[0].type)

    return vector(vector), lower


@intrinsic
def mantissa(_: Any, vector: Any) -> Any:
    """``vector / 2**octave(vector)``, for positive values."""
    width = vector.dtype.bitwidth

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        integers = _integers(vector)
        fraction = integers((1 << _MANTISSA_BITS[width]) - 1)
        one = integers(_EXPONENT_BIAS[width] << _MANTISSA_BITS[width])
        bits = builder.and_(builder.bitcast(args[0], integers), fraction)
        return builder.bitcast(builder.or_(bits, one), args[0].type)

    return vector(vector), lower


@intrinsic
def two_to(_: Any, vector: Any) -> Any:
    """``2**vector``, for whole numbers. Adding a large constant moves them to the lowest bits."""
    width = vector.dtype.bitwidth

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = args[0].type
        integers = _integers(vector)
        large = kind(2.0 ** _MANTISSA_BITS[width] + _EXPONENT_BIAS[width])
        bits = builder.bitcast(builder.fadd(args[0], large), integers)
        return builder.bitcast(builder.shl(bits, integers(_MANTISSA_BITS[width])), kind)

    return vector(vector), lower
