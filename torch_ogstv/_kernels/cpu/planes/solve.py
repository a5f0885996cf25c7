"""ADMM's solve, ``(shift + DᵀD) x = rhs``, on buffers.

A product with the Hartley matrix, which is real and its own inverse, makes ``DᵀD`` diagonal along
the rows. What is left for each column is solved by `averages`.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..averages import share_kept
from ..jit import allocator, routine
from ..launch import Array
from ..registers import WIDTH, full, get, put
from ..rows import Rows, aligned, rows_in
from ..vectors import peek
from .sheet import BLOCK_ROWS, Sheet, wrap_ahead


class Basis(NamedTuple):
    """For rows of a given width. Each row of these is filled up to whole vectors with zeros."""

    hartley: Array
    laplacian: Array  # the eigenvalue of each of its columns


class Solver(NamedTuple):
    columns: int  # the width in whole vectors, which is the pitch of all these
    hartley: Rows
    laplacian: Rows
    keep: Rows  # for each column, the share of the running average that stays at each row
    gain: Rows
    closure: Rows  # what turns an average over one turn into that over all turns
    spectrum: Rows
    least_rate: float


@functools.lru_cache(64)
def make_basis(width: int, dtype: np.dtype[np.floating]) -> Basis:
    index = np.arange(width)
    angles = 2 * np.pi / width * (np.outer(index, index) % width)
    hartley = (np.cos(angles) + np.sin(angles)) / np.sqrt(width)
    laplacian = 4 * np.sin(np.pi / width * index) ** 2
    spare = -width % WIDTH
    return Basis(
        np.pad(hartley, ((0, 0), (0, spare))).astype(dtype),
        np.pad(laplacian, (0, spare)).astype(dtype),
    )


@allocator
def new_solver(sheet: Sheet, basis: Basis) -> Solver:
    columns = len(basis.laplacian)
    like = basis.laplacian
    hartley = aligned(1, sheet.width * columns, 0, like)
    for i in range(0, sheet.width * columns, WIDTH):
        put(hartley, i, get(basis.hartley, i))
    return Solver(
        columns=columns,
        hartley=hartley,
        laplacian=rows_in(like, 0, 0, 1),
        keep=aligned(1, columns, 0, like),
        gain=aligned(1, columns, 0, like),
        closure=aligned(1, columns, 0, like),
        spectrum=aligned(1, (sheet.height + BLOCK_ROWS) * columns, 0, like),
        least_rate=float(np.finfo(like.dtype).eps),
    )


@routine
def set_shift(solver: Solver, sheet: Sheet, shift: float) -> None:
    for i in range(0, solver.columns, WIDTH):
        a = shift + get(solver.laplacian, i)
        keep = share_kept(a, solver.least_rate)
        weight = full(0, solver.keep)
        for _ in range(sheet.height):
            weight = keep * weight + (1 - keep)
        put(solver.keep, i, keep)
        put(solver.gain, i, 1 / a)
        put(solver.closure, i, 1 / weight)


@routine
def solve(x: Rows, rhs: Rows, sheet: Sheet, solver: Solver) -> None:
    """For each channel. ``x`` comes with its wrapped row and column, and may not be ``rhs``."""
    columns = solver.columns
    for channel in range(sheet.channels):
        _multiply(solver.spectrum, columns, rhs[channel], sheet.pitch, sheet, solver)
        _filter_columns(solver, sheet.height)
        _multiply(x[channel], sheet.pitch, solver.spectrum, columns, sheet, solver)
        wrap_ahead(x[channel], sheet)


@routine
def _multiply(
    out: Rows, out_pitch: int, rows: Rows, pitch: int, sheet: Sheet, solver: Solver
) -> None:
    """``out = rows @ hartley``, on eight rows and one vector of columns at a time.

    The last vector of a row may run over into the next row, so it is written first.
    """
    columns = solver.columns
    for top in range(0, sheet.height, BLOCK_ROWS):
        for column in range(columns - WIDTH, -1, -WIDTH):
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = full(0, out)
            for k in range(sheet.width):
                line = get(solver.hartley, k * columns + column)
                at = top * pitch + k
                s0 += peek(rows, at) * line
                s1 += peek(rows, at + pitch) * line
                s2 += peek(rows, at + 2 * pitch) * line
                s3 += peek(rows, at + 3 * pitch) * line
                s4 += peek(rows, at + 4 * pitch) * line
                s5 += peek(rows, at + 5 * pitch) * line
                s6 += peek(rows, at + 6 * pitch) * line
                s7 += peek(rows, at + 7 * pitch) * line
            at = top * out_pitch + column
            put(out, at, s0)
            put(out, at + out_pitch, s1)
            put(out, at + 2 * out_pitch, s2)
            put(out, at + 3 * out_pitch, s3)
            put(out, at + 4 * out_pitch, s4)
            put(out, at + 5 * out_pitch, s5)
            put(out, at + 6 * out_pitch, s6)
            put(out, at + 7 * out_pitch, s7)


@routine
def _filter_columns(solver: Solver, height: int) -> None:
    columns = solver.columns
    # The rows that fill up the last block would pass unfiltered, and grow from step to step.
    for i in range(height * columns, (height + BLOCK_ROWS) * columns, WIDTH):
        put(solver.spectrum, i, full(0, solver.spectrum))
    for i in range(0, columns, WIDTH):
        _average(solver, i, i, columns, height, False)
    for i in range(0, columns, WIDTH):
        _average(solver, i, i + (height - 1) * columns, -columns, height, True)


@routine
def _average(solver: Solver, column: int, start: int, stride: int, height: int, last: bool) -> None:
    """One turn around a column finds the average that the second turn starts from."""
    keep = get(solver.keep, column)
    rate = 1 - keep
    gain = get(solver.gain, column) if last else full(1, solver.gain)
    mean = full(0, solver.keep)
    for row in range(height):
        mean = keep * mean + rate * get(solver.spectrum, start + row * stride)
    mean *= get(solver.closure, column)
    for row in range(height):
        at = start + row * stride
        mean = keep * mean + rate * get(solver.spectrum, at)
        put(solver.spectrum, at, gain * mean)
