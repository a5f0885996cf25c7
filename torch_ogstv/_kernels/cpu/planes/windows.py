"""Sums over windows, on buffers. See `Windows`.

A window is kept in the cell of its first place, which may be in the gap or the guard.
"""

from typing import NamedTuple

import numpy as np

from ..jit import allocator, routine, subroutine
from ..launch import Array
from ..registers import WIDTH, full, get
from ..rows import Rows, rows_in
from ..simd import LANES, get_wide
from ..simd import full as full_wide
from ..vectors import Vector, peek, poke, put, rsqrt, total
from .padded import PaddedPlane, buffers


class Taps(NamedTuple):
    weights: Rows  # one row for the current sample; none for a box
    rows: Rows  # a buffer, for the sums along the rows of a box


@allocator
def new_taps(padded: PaddedPlane, weights: Array) -> Taps:
    ky, kx = padded.size
    own = np.empty(ky * kx, weights.dtype)
    return Taps(rows_in(own, 0, 0, int(len(weights) > 0)), buffers(padded, 1, weights))


@routine
def count_taps(padded: PaddedPlane, taps: Taps) -> int:
    """Those that have weights."""
    return len(taps.weights) * padded.size[0] * padded.size[1]


@routine
def fetch_weights(taps: Taps, padded: PaddedPlane, weights: Array, sample: int) -> None:
    count = count_taps(padded, taps)
    for tap in range(count):
        poke(taps.weights, tap, peek(weights, sample * count + tap))


@routine
def collect(windows: Rows, cells: Rows, padded: PaddedPlane, taps: Taps) -> None:
    """``cells`` must be zero in the gap and the guard."""
    _correlate(windows, cells, padded, taps, -padded.rim, 1, 0.0)
    if padded.circular:
        _join_ends(windows, padded)


@routine
def collect_inverse_norms(
    windows: Rows, energy: Rows, padded: PaddedPlane, taps: Taps, tiny: float
) -> None:
    """``rsqrt(collect(energy) + tiny)``."""
    if not padded.circular:
        _correlate(windows, energy, padded, taps, -padded.rim, 1, tiny)
        return
    collect(windows, energy, padded, taps)
    for i in range(-padded.rim, padded.length, LANES):
        _finish(windows, i, get_wide(windows, i), tiny)


@routine
def spread(cells: Rows, windows: Rows, padded: PaddedPlane, taps: Taps) -> None:
    _correlate(cells, windows, padded, taps, 0, -1, 0.0)


@subroutine
def add_tap_products(sums: Rows, cells: Rows, windows: Rows, padded: PaddedPlane) -> None:
    """For each tap, add ``Σ cell · (the window that has it at that tap)``."""
    ky, kx = padded.size
    for tap in range(ky * kx):
        offset = tap // kx * padded.pitch + tap % kx
        products = full(0, cells)
        for i in range(0, padded.length, WIDTH):
            products += get(cells, i) * get(windows, i - offset)
        poke(sums, tap, peek(sums, tap) + total(products))


@subroutine
def _correlate(
    out: Rows, source: Rows, padded: PaddedPlane, taps: Taps, start: int, sign: int, tiny: float
) -> None:
    ky, kx = padded.size
    if len(taps.weights) == 0:
        _running_sums(taps.rows, source, -padded.rim, padded.length, kx, sign, 0.0)
        _running_sums(out, taps.rows, start, padded.length, ky, sign * padded.pitch, tiny)
        return
    for i in range(start, padded.length, LANES):
        sums = full_wide(0, out)
        for row in range(ky):
            for column in range(kx):
                shifted = get_wide(source, i + sign * (row * padded.pitch + column))
                sums += peek(taps.weights, row * kx + column) * shifted
        _finish(out, i, sums, tiny)


@routine
def _running_sums(
    out: Rows, source: Rows, start: int, stop: int, count: int, stride: int, tiny: float
) -> None:
    if count == 3:  # The usual size is worth a loop of its own.
        for i in range(start, stop, LANES):
            sums = get_wide(source, i) + get_wide(source, i + stride)
            _finish(out, i, sums + get_wide(source, i + 2 * stride), tiny)
        return
    for i in range(start, stop, LANES):
        sums = get_wide(source, i)
        for tap in range(1, count):
            sums += get_wide(source, i + tap * stride)
        _finish(out, i, sums, tiny)


@routine
def _finish(out: Rows, at: int, sums: Vector, tiny: float) -> None:
    """Write the sums or, unless ``tiny`` is zero, their inverse roots."""
    put(out, at, rsqrt(sums + tiny) if tiny else sums)


@subroutine
def _join_ends(windows: Rows, padded: PaddedPlane) -> None:
    """A window that runs off one edge and the one that runs in at the other are the same one."""
    ky, kx = padded.size
    for row in range(1 - ky, padded.height):
        for column in range(1 - kx, 0):
            _join(windows, row * padded.pitch + column, padded.width)
    for row in range(1 - ky, 0):
        for column in range(1 - kx, padded.width):
            _join(windows, row * padded.pitch + column, padded.height * padded.pitch)


@routine
def _join(windows: Rows, at: int, period: int) -> None:
    whole = peek(windows, at) + peek(windows, at + period)
    poke(windows, at, whole)
    poke(windows, at + period, whole)
