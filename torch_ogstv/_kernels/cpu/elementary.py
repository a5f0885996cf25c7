"""The logarithm and the sigmoid of vectors, to the precision of float32."""

import math

from .bits import mantissa, octave, two_to
from .jit import routine
from .vectors import Vector, if_negative, nearest, reciprocal

_LN_2 = math.log(2)
_ROOT_2 = math.sqrt(2)
_MOST_OCTAVES = 100  # Beyond these, a sigmoid is 1, or is below 1e-30.


@routine
def log(x: Vector) -> Vector:
    """For positive ``x``, by the series of ``2·atanh``. Infinity gives NaN."""
    m = mantissa(x)
    s = (m - _ROOT_2) * reciprocal(m + _ROOT_2)
    t = s * s
    series = s * (2 + t * (2 / 3 + t * (2 / 5 + t * (2 / 7 + t * (2 / 9)))))
    return series + _LN_2 * (octave(x) + 0.5) + 0 * x  # The last term carries NaN.


@routine
def sigmoid(x: Vector) -> Vector:
    """``exp(−x)`` is a power of two, times Taylor's series for the rest."""
    octaves = x * (-1 / _LN_2)
    octaves = if_negative(octaves + _MOST_OCTAVES, -_MOST_OCTAVES, octaves)
    octaves = if_negative(_MOST_OCTAVES - octaves, _MOST_OCTAVES, octaves)
    whole = nearest(octaves)
    r = _LN_2 * (octaves - whole)
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720))))))
    return reciprocal(1 + two_to(whole) * series)
