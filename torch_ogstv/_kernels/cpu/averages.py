"""Solving ``(a + 2 − S − S⁻¹) x = f`` down a column, with ``S`` the circular shift.

That operator is ``a`` times the inverses of two running averages, one in each direction. One turn
around the column finds the average that a second turn starts from.
"""

from .jit import routine
from .registers import WIDTH, full, get, put
from .rows import Rows
from .vectors import Vector, if_negative, sqrt


@routine
def share_kept(a: Vector, least_rate: float) -> Vector:
    """The share of the running average that stays at each row."""
    keep = 2 / (a * (1 + sqrt(1 + 4 / a)) + 2)
    most = 1 - least_rate
    return if_negative(most - keep, most, keep)


@routine
def average_elements(
    memory: Rows, start: int, stride: int, count: int, keep: Vector, gain: Vector
) -> None:
    """One of the two averages, times ``gain``, in place on the elements of `fft`."""
    rate = 1 - keep
    real = imaginary = weight = full(0, memory)
    for index in range(count):
        at = start + index * stride
        real = keep * real + rate * get(memory, at)
        imaginary = keep * imaginary + rate * get(memory, at + WIDTH)
        weight = keep * weight + rate
    real = real / weight
    imaginary = imaginary / weight
    for index in range(count):
        at = start + index * stride
        real = keep * real + rate * get(memory, at)
        imaginary = keep * imaginary + rate * get(memory, at + WIDTH)
        put(memory, at, gain * real)
        put(memory, at + WIDTH, gain * imaginary)
