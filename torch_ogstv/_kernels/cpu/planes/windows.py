"""Sums over windows, on buffers. See `Windows`.

A window is kept in the cell of its first place, which may be in the gap or the guard.
"""

from typing import NamedTuple

import numpy as np

from ..jit import allocator, inline, routine
from ..launch import Array
from ..registers import WIDTH, full, get
from ..simd import LANES, load
from ..vectors import peek, poke, store, total
from .sheet import Sheet, buffers


class Taps(NamedTuple):
    offsets: Array  # of each place in the window
    weights: Array  # of the current sample; empty for a box
    rows: Array  # a buffer, for the sums along the rows of a box


@allocator
def new_taps(sheet: Sheet, weights: Array) -> Taps:
    ky, kx = sheet.size
    offsets = np.empty(ky * kx, np.int64)
    for tap in range(ky * kx):
        offsets[tap] = tap // kx * sheet.pitch + tap % kx
    own = np.empty(ky * kx if len(weights) else 0, weights.dtype)
    return Taps(offsets, own, buffers(sheet, 1, weights)[0])


@routine
def fetch_weights(taps: Taps, weights: Array, sample: int) -> None:
    for tap in range(len(taps.weights)):
        taps.weights[tap] = weights[sample * len(taps.weights) + tap]


@routine
def collect(windows: Array, cells: Array, sheet: Sheet, taps: Taps) -> None:
    """``cells`` must be zero in the gap and the guard."""
    _correlate(windows, cells, sheet, taps, -sheet.rim, 1)
    if sheet.circular:
        _join_ends(windows, sheet)


@routine
def spread(cells: Array, windows: Array, sheet: Sheet, taps: Taps) -> None:
    _correlate(cells, windows, sheet, taps, 0, -1)


@routine
def add_tap_products(sums: Array, cells: Array, windows: Array, sheet: Sheet, taps: Taps) -> None:
    """For each tap, add ``Σ cell · (the window that has it at that tap)``."""
    for tap in range(len(taps.offsets)):
        offset = taps.offsets[tap]
        products = full(0, cells)
        for i in range(0, sheet.length, WIDTH):
            products += get(cells, i) * get(windows, i - offset)
        sums[tap] += total(products)


@routine
def _correlate(out: Array, source: Array, sheet: Sheet, taps: Taps, start: int, sign: int) -> None:
    if len(taps.weights) == 0:
        ky, kx = sheet.size
        _running_sums(taps.rows, source, -sheet.rim, sheet.length, kx, sign)
        _running_sums(out, taps.rows, start, sheet.length, ky, sign * sheet.pitch)
        return
    for i in range(start, sheet.length, LANES):
        sums = peek(taps.weights, 0) * load(source, i, LANES)
        for tap in range(1, len(taps.offsets)):
            sums += peek(taps.weights, tap) * load(
                source, i + sign * peek(taps.offsets, tap), LANES
            )
        store(out, i, LANES, sums)


@inline
def _running_sums(
    out: Array, source: Array, start: int, stop: int, count: int, stride: int
) -> None:
    if count == 3:  # The usual size is worth a loop of its own.
        for i in range(start, stop, LANES):
            sums = load(source, i, LANES) + load(source, i + stride, LANES)
            store(out, i, LANES, sums + load(source, i + 2 * stride, LANES))
        return
    for i in range(start, stop, LANES):
        sums = load(source, i, LANES)
        for tap in range(1, count):
            sums += load(source, i + tap * stride, LANES)
        store(out, i, LANES, sums)


@routine
def _join_ends(windows: Array, sheet: Sheet) -> None:
    """A window that runs off one edge and the one that runs in at the other are the same one."""
    ky, kx = sheet.size
    for row in range(1 - ky, sheet.height):
        for column in range(1 - kx, 0):
            _join(windows, row * sheet.pitch + column, sheet.width)
    for row in range(1 - ky, 0):
        for column in range(1 - kx, sheet.width):
            _join(windows, row * sheet.pitch + column, sheet.height * sheet.pitch)


@inline
def _join(windows: Array, at: int, period: int) -> None:
    whole = peek(windows, at) + peek(windows, at + period)
    poke(windows, at, whole)
    poke(windows, at + period, whole)
