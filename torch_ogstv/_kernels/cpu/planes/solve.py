"""ADMM's solve, ``(shift + DᵀD) x = rhs``, on buffers.

A product with the Hartley matrix, which is real and its own inverse, makes ``DᵀD`` diagonal along
the rows. What is left for each column is solved by `averages`.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..averages import share_kept
from ..jit import allocator, routine, subroutine
from ..launch import Array
from ..registers import WIDTH, full, get, put
from ..rows import Rows, aligned, rows_in
from ..vectors import Vector, peek
from .padded import BLOCK_ROWS, PaddedPlane, wrap_ahead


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


class _Block(NamedTuple):
    """Where a block of a product reads its rows, and writes its result."""

    source: int
    pitch: int
    target: int
    out_pitch: int
    column: int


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
def new_solver(padded: PaddedPlane, basis: Basis) -> Solver:
    columns = len(basis.laplacian)
    like = basis.laplacian
    hartley = aligned(1, padded.width * columns, 0, like)
    for i in range(0, padded.width * columns, WIDTH):
        put(hartley, i, get(basis.hartley, i))
    return Solver(
        columns=columns,
        hartley=hartley,
        laplacian=rows_in(like, 0, 0, 1),
        keep=aligned(1, columns, 0, like),
        gain=aligned(1, columns, 0, like),
        closure=aligned(1, columns, 0, like),
        spectrum=aligned(1, (padded.height + BLOCK_ROWS) * columns, 0, like),
        least_rate=float(np.finfo(like.dtype).eps),
    )


@routine
def set_shift(solver: Solver, padded: PaddedPlane, shift: float) -> None:
    for i in range(0, solver.columns, WIDTH):
        a = shift + get(solver.laplacian, i)
        keep = share_kept(a, solver.least_rate)
        weight = full(0, solver.keep)
        for _ in range(padded.height):
            weight = keep * weight + (1 - keep)
        put(solver.keep, i, keep)
        put(solver.gain, i, 1 / a)
        put(solver.closure, i, 1 / weight)


@subroutine
def solve(x: Rows, rhs: Rows, padded: PaddedPlane, solver: Solver) -> None:
    """For each channel. ``x`` comes with its wrapped row and column, and may not be ``rhs``."""
    columns = solver.columns
    for channel in range(padded.channels):
        _multiply(solver.spectrum, columns, rhs[channel], padded.pitch, padded, solver)
        _filter_columns(solver, padded.height)
        _multiply(x[channel], padded.pitch, solver.spectrum, columns, padded, solver)
        wrap_ahead(x[channel], padded)


@routine
def _multiply(
    out: Rows, out_pitch: int, rows: Rows, pitch: int, padded: PaddedPlane, solver: Solver
) -> None:
    """``out = rows @ hartley``, eight vectors of the result at a time.

    The last vector of a row may run over into the next row, so it is written first.
    """
    paired = solver.columns // (2 * WIDTH) * (2 * WIDTH)
    if paired < solver.columns:
        for top in range(0, padded.height, BLOCK_ROWS):
            block = _Block(top * pitch, pitch, top * out_pitch + paired, out_pitch, paired)
            _eight_by_one(out, rows, block, padded.width, solver)
    for column in range(paired - 2 * WIDTH, -1, -2 * WIDTH):
        for top in range(0, padded.height, BLOCK_ROWS // 2):
            block = _Block(top * pitch, pitch, top * out_pitch + column, out_pitch, column)
            _four_by_two(out, rows, block, padded.width, solver)


@routine
def _eight_by_one(out: Rows, rows: Rows, block: _Block, width: int, solver: Solver) -> None:
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = full(0, out)
    for k in range(width):
        line = get(solver.hartley, k * solver.columns + block.column)
        at = block.source + k
        s0 += peek(rows, at) * line
        s1 += peek(rows, at + block.pitch) * line
        s2 += peek(rows, at + 2 * block.pitch) * line
        s3 += peek(rows, at + 3 * block.pitch) * line
        s4 += peek(rows, at + 4 * block.pitch) * line
        s5 += peek(rows, at + 5 * block.pitch) * line
        s6 += peek(rows, at + 6 * block.pitch) * line
        s7 += peek(rows, at + 7 * block.pitch) * line
    _put_column(out, block.target, block.out_pitch, (s0, s1, s2, s3))
    _put_column(out, block.target + 4 * block.out_pitch, block.out_pitch, (s4, s5, s6, s7))


@routine
def _four_by_two(out: Rows, rows: Rows, block: _Block, width: int, solver: Solver) -> None:
    l0 = l1 = l2 = l3 = r0 = r1 = r2 = r3 = full(0, out)
    for k in range(width):
        left = get(solver.hartley, k * solver.columns + block.column)
        right = get(solver.hartley, k * solver.columns + block.column + WIDTH)
        at = block.source + k
        l0 += peek(rows, at) * left
        r0 += peek(rows, at) * right
        l1 += peek(rows, at + block.pitch) * left
        r1 += peek(rows, at + block.pitch) * right
        l2 += peek(rows, at + 2 * block.pitch) * left
        r2 += peek(rows, at + 2 * block.pitch) * right
        l3 += peek(rows, at + 3 * block.pitch) * left
        r3 += peek(rows, at + 3 * block.pitch) * right
    _put_column(out, block.target + WIDTH, block.out_pitch, (r0, r1, r2, r3))
    _put_column(out, block.target, block.out_pitch, (l0, l1, l2, l3))


@routine
def _put_column(out: Rows, at: int, pitch: int, vectors: tuple[Vector, ...]) -> None:
    for row in range(len(vectors)):
        put(out, at + row * pitch, vectors[row])


@routine
def _filter_columns(solver: Solver, height: int) -> None:
    columns = solver.columns
    # The rows that fill up the last block would pass unfiltered, and grow from step to step.
    for i in range(height * columns, (height + -height % BLOCK_ROWS) * columns, WIDTH):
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
