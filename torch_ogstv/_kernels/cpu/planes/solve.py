"""ADMM's solve, ``(shift + DᵀD) x = rhs``, on buffers.

A product with the Hartley matrix, which is real and its own inverse, makes ``DᵀD`` diagonal along
the rows. Each column then obeys ``(a + 2 − S − S⁻¹) x = f``, with ``S`` the circular shift. That
operator is ``a`` times the inverses of two running averages, one in each direction.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..jit import allocator, inline, routine
from ..launch import Array
from ..registers import WIDTH, full, get, put
from ..simd import scratch
from ..vectors import if_negative, peek, sqrt
from .sheet import BLOCK_ROWS, Sheet, wrap_ahead


class Basis(NamedTuple):
    """For rows of a given width. Each row of these is filled up to whole vectors with zeros."""

    hartley: Array
    laplacian: Array  # the eigenvalue of each of its columns


class Solver(NamedTuple):
    basis: Basis
    keep: Array  # for each column, the share of the running average that stays at each row
    gain: Array
    closure: Array  # what turns an average over one turn into that over all turns
    spectrum: Array  # its rows are as long as the Hartley matrix's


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
    width, columns = basis.hartley.shape
    aligned = scratch(1, width * columns, basis.hartley)[0, : width * columns].reshape(
        width, columns
    )
    for row in range(width):
        for i in range(0, columns, WIDTH):
            put(aligned[row], i, get(basis.hartley[row], i))
    lines = scratch(3, columns, aligned)
    spectrum = scratch(1, (sheet.height + BLOCK_ROWS) * columns, aligned)[0]
    return Solver(Basis(aligned, basis.laplacian), lines[0], lines[1], lines[2], spectrum)


@routine
def set_shift(solver: Solver, sheet: Sheet, shift: float) -> None:
    least_rate = np.finfo(solver.keep.dtype).eps
    for i in range(0, len(solver.basis.laplacian), WIDTH):
        a = shift + get(solver.basis.laplacian, i)
        keep = 2 / (a * (1 + sqrt(1 + 4 / a)) + 2)
        keep = if_negative(1 - least_rate - keep, 1 - least_rate, keep)
        weight = full(0, solver.keep)
        for _ in range(sheet.height):
            weight = keep * weight + (1 - keep)
        put(solver.keep, i, keep)
        put(solver.gain, i, 1 / a)
        put(solver.closure, i, 1 / weight)


@routine
def solve(x: Array, rhs: Array, sheet: Sheet, solver: Solver) -> None:
    """For each channel. ``x`` comes with its wrapped row and column, and may not be ``rhs``."""
    hartley = solver.basis.hartley
    columns = hartley.shape[1]
    for channel in range(sheet.channels):
        _multiply(solver.spectrum, columns, rhs[channel], sheet.pitch, hartley, sheet.height)
        _filter_columns(solver, sheet.height)
        _multiply(x[channel], sheet.pitch, solver.spectrum, columns, hartley, sheet.height)
        wrap_ahead(x[channel], sheet)


@routine
def _multiply(
    out: Array, out_pitch: int, rows: Array, pitch: int, matrix: Array, height: int
) -> None:
    """``out = rows @ matrix``, on eight rows and one vector of columns at a time.

    The last vector of a row may run over into the next row, so it is written first.
    """
    width, columns = matrix.shape
    for top in range(0, height, BLOCK_ROWS):
        for column in range(columns - WIDTH, -1, -WIDTH):
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = full(0, out)
            for k in range(width):
                line = get(matrix, k * columns + column)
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
    columns = len(solver.basis.laplacian)
    for i in range(0, columns, WIDTH):
        _average(solver, i, i, columns, height, False)
    for i in range(0, columns, WIDTH):
        _average(solver, i, i + (height - 1) * columns, -columns, height, True)


@inline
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
