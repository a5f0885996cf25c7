"""Powers of two and their logarithms, from the bits of a number. The hardware's are approximate."""

import math

import triton
import triton.language as tl

from ..._terms.normalisation import WIDEST_EXPONENT
from .launch import Block

_WIDEST_EXPONENT = tl.constexpr(WIDEST_EXPONENT)
_ROOT_OF_TWO, _LOG_OF_TWO = tl.constexpr(math.sqrt(2)), tl.constexpr(math.log(2))
_TERMS = tl.constexpr(18)  # of the exponential's series, which then has every digit of a float64


@triton.jit
def octave(x: Block) -> Block:
    """``floor(log2(|x|))``, as an integer."""
    if x.dtype == tl.float64:
        exponent = ((x.to(tl.int64, bitcast=True) >> 52) & 2047).to(tl.int32) - 1023
    else:
        exponent = ((x.to(tl.int32, bitcast=True) >> 23) & 255) - 127
    return exponent


@triton.jit
def whole_power(exponent: Block) -> Block:
    return ((exponent.to(tl.int64) + 1023) << 52).to(tl.float64, bitcast=True)


@triton.jit
def power_of_two(size: Block) -> Block:
    """`normalisation.power_of_two`, of a float64."""
    exponent = tl.maximum(octave(size * _ROOT_OF_TWO), -_WIDEST_EXPONENT)
    return tl.where(size > 0, whole_power(tl.minimum(exponent, _WIDEST_EXPONENT)), 1.0)


@triton.jit
def two_to(x: Block) -> Block:
    """``2**x``, of a float64."""
    whole = x.to(tl.int32)
    rest = (x - whole) * _LOG_OF_TWO
    series = 1 + 0 * rest
    for term in range(_TERMS):
        series = 1 + series * rest / (_TERMS - term)
    return series * whole_power(whole)
