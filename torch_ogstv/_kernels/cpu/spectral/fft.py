"""A complex FFT in place, of as many sequences at once as a vector has lanes.

An element is a vector of real parts followed by one of imaginary parts. The forward transform
decimates in frequency and leaves its result out of order, and the inverse takes it in that order,
so a convolution needs no sorting.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..jit import routine
from ..launch import Array
from ..registers import WIDTH, get, put
from ..rows import Rows
from ..vectors import Vector, peek

Complex = tuple[Vector, Vector]

ELEMENT = 2 * WIDTH
LARGEST_RADIX = 61  # An odd radix costs its own size for each element.
_SINE_OF_A_THIRD = 0.75**0.5  # of a turn


class Plan(NamedTuple):
    radices: Array
    cosines: Array  # of the n-th roots of unity
    sines: Array
    frequencies: Array  # at each position of the result
    positions: Array  # of each frequency


class Sequence(NamedTuple):
    """Where a transform's elements are."""

    memory: Rows
    real: int  # the offset of the first one's real parts
    imaginary: int
    stride: int


def radices_of(n: int) -> list[int]:
    """The fours come last, because the last stage needs no roots, and they gain most by that."""
    radices: list[int] = []
    for radix in (4, 2, *range(3, LARGEST_RADIX + 1, 2)):
        while n % radix == 0:
            radices.insert(0, radix)
            n //= radix
    return radices if n == 1 else [n, *radices]


@functools.lru_cache(64)
def make_plan(n: int, dtype: np.dtype[np.floating]) -> Plan:
    radices = radices_of(n)
    frequencies = np.zeros(1, np.int64)
    for radix in reversed(radices):
        frequencies = (np.arange(radix)[:, None] + radix * frequencies).ravel()
    angles = -2 * np.pi / n * np.arange(n)
    return Plan(
        radices=np.array(radices, np.int64),
        cosines=np.cos(angles).astype(dtype),
        sines=np.sin(angles).astype(dtype),
        frequencies=frequencies,
        positions=np.argsort(frequencies),
    )


@routine
def forward(memory: Rows, start: int, stride: int, plan: Plan, work: Rows) -> None:
    """``work`` has room for `LARGEST_RADIX` elements."""
    sequence = Sequence(memory, start, start + WIDTH, stride)
    size = len(plan.cosines)
    for stage in range(len(plan.radices)):
        _stage(sequence, size, plan.radices[stage], plan, work, False)
        size //= plan.radices[stage]


@routine
def inverse(memory: Rows, start: int, stride: int, plan: Plan, work: Rows) -> None:
    """Without the factor 1/n. Swapping real and imaginary parts turns the roots the other way."""
    sequence = Sequence(memory, start + WIDTH, start, stride)
    size = 1
    for stage in range(len(plan.radices) - 1, -1, -1):
        size *= plan.radices[stage]
        _stage(sequence, size, plan.radices[stage], plan, work, True)


@routine
def _stage(x: Sequence, size: int, radix: int, plan: Plan, work: Rows, twiddle_first: bool) -> None:
    """Transforms of length ``radix`` across the parts of each block of ``size`` elements."""
    n = len(plan.cosines)
    part = size // radix
    blocks = n // size
    if radix == 4 and part == 1:
        for first in range(0, n, 4):
            _butterfly_4(x, first, 1, plan, 0, False, False)
        return
    for block in range(blocks):
        for j in range(part):
            first = block * size + j
            if radix == 4:
                _butterfly_4(x, first, part, plan, j * blocks, twiddle_first, not twiddle_first)
            elif radix == 3:
                _butterfly_3(x, first, part, plan, j * blocks, twiddle_first)
            elif radix == 2:
                _butterfly_2(x, first, part, plan, j * blocks, twiddle_first)
            else:
                _butterfly(x, first, part, radix, plan, j * blocks, twiddle_first, work)


@routine
def _butterfly_2(x: Sequence, first: int, part: int, plan: Plan, turn: int, before: bool) -> None:
    a = _read(x, first)
    b = _turned(_read(x, first + part), plan, turn, before)
    _write(x, first, _plus(a, b))
    _write(x, first + part, _turned(_minus(a, b), plan, turn, not before))


@routine
def _butterfly_3(x: Sequence, first: int, part: int, plan: Plan, turn: int, before: bool) -> None:
    a = _read(x, first)
    b = _turned(_read(x, first + part), plan, turn, before)
    c = _turned(_read(x, first + 2 * part), plan, 2 * turn, before)
    real, imaginary = _minus(a, _scaled(_plus(b, c), 0.5))
    odd_real, odd_imaginary = _scaled(_minus(b, c), _SINE_OF_A_THIRD)
    third = (real + odd_imaginary, imaginary - odd_real)
    two_thirds = (real - odd_imaginary, imaginary + odd_real)
    _write(x, first, _plus(a, _plus(b, c)))
    _write(x, first + part, _turned(third, plan, turn, not before))
    _write(x, first + 2 * part, _turned(two_thirds, plan, 2 * turn, not before))


@routine
def _butterfly_4(
    x: Sequence, first: int, part: int, plan: Plan, turn: int, before: bool, after: bool
) -> None:
    a = _read(x, first)
    b = _turned(_read(x, first + part), plan, turn, before)
    c = _turned(_read(x, first + 2 * part), plan, 2 * turn, before)
    d = _turned(_read(x, first + 3 * part), plan, 3 * turn, before)
    even_sum = _plus(a, c)
    odd_sum = _plus(b, d)
    real, imaginary = _minus(a, c)
    odd_real, odd_imaginary = _minus(b, d)
    quarter = (real + odd_imaginary, imaginary - odd_real)
    three_quarters = (real - odd_imaginary, imaginary + odd_real)
    _write(x, first, _plus(even_sum, odd_sum))
    _write(x, first + part, _turned(quarter, plan, turn, after))
    _write(x, first + 2 * part, _turned(_minus(even_sum, odd_sum), plan, 2 * turn, after))
    _write(x, first + 3 * part, _turned(three_quarters, plan, 3 * turn, after))


@routine
def _butterfly(
    x: Sequence, first: int, part: int, radix: int, plan: Plan, turn: int, before: bool, work: Rows
) -> None:
    """For an odd radix. Opposite inputs share their cosines, and opposite outputs their sums."""
    n = len(plan.cosines)
    pairs = Sequence(work, 0, WIDTH, ELEMENT)
    mean = centre = _read(x, first)
    for t in range(1, radix // 2 + 1):
        a = _turned(_read(x, first + t * part), plan, t * turn, before)
        b = _turned(_read(x, first + (radix - t) * part), plan, (radix - t) * turn, before)
        _write(pairs, t, _plus(a, b))
        _write(pairs, radix - t, _minus(a, b))
        mean = _plus(mean, _plus(a, b))
    _write(x, first, mean)
    for s in range(1, radix // 2 + 1):
        even = centre
        odd = (0 * centre[0], 0 * centre[1])
        root = 0
        for t in range(1, radix // 2 + 1):
            root += s * (n // radix)
            root -= n if root >= n else 0
            even = _plus(even, _scaled(_read(pairs, t), peek(plan.cosines, root)))
            odd = _plus(odd, _scaled(_read(pairs, radix - t), peek(plan.sines, root)))
        ahead = (even[0] - odd[1], even[1] + odd[0])
        behind = (even[0] + odd[1], even[1] - odd[0])
        _write(x, first + s * part, _turned(ahead, plan, s * turn, not before))
        _write(x, first + (radix - s) * part, _turned(behind, plan, (radix - s) * turn, not before))


@routine
def _read(x: Sequence, index: int) -> Complex:
    return get(x.memory, x.real + index * x.stride), get(x.memory, x.imaginary + index * x.stride)


@routine
def _write(x: Sequence, index: int, value: Complex) -> None:
    put(x.memory, x.real + index * x.stride, value[0])
    put(x.memory, x.imaginary + index * x.stride, value[1])


@routine
def _plus(a: Complex, b: Complex) -> Complex:
    return a[0] + b[0], a[1] + b[1]


@routine
def _minus(a: Complex, b: Complex) -> Complex:
    return a[0] - b[0], a[1] - b[1]


@routine
def _scaled(a: Complex, factor: float) -> Complex:
    return factor * a[0], factor * a[1]


@routine
def _turned(a: Complex, plan: Plan, root: int, now: bool) -> Complex:
    """``a`` times a root of unity, if this is the side of the butterfly for that."""
    if not now:
        return a
    cosine = peek(plan.cosines, root)
    sine = peek(plan.sines, root)
    return cosine * a[0] - sine * a[1], cosine * a[1] + sine * a[0]
