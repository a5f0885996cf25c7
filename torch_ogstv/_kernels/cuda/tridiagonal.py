"""Tridiagonal systems: a sweep across many rows, and cyclic reduction for few long ones.

With ``ROW_SUMS``, the middle band holds the matrix's row sums rather than its diagonal. See
`portable.tridiagonal.solve_dual` for why.
"""

from functools import partial

import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.nn.functional import pad

from ..limits import growth_limit
from ..portable.gstv import steps, steps_backward
from ..portable.tridiagonal import dual_bands
from .launch import WARP, Block, Integer, Pointer, blocks, launch

BLOCK = 256
SHORT = 32  # Systems this small are swept however few they are.
MANY = 2048  # This many systems fill a GPU with one thread each.


def tridiagonal(lower: Tensor, diag: Tensor, upper: Tensor, rhs: Tensor) -> Tensor:
    return _solve(torch.stack([pad(lower, (1, 0)), diag, pad(upper, (0, 1)), rhs]), row_sums=False)


def _solve_dual(compliance: Tensor, rhs: Tensor) -> Tensor:
    return _solve(torch.stack([*dual_bands(compliance), rhs]), row_sums=True)


gstv = partial(steps, _solve_dual)
gstv_backward = partial(steps_backward, _solve_dual)


def _solve(bands: Tensor, row_sums: bool) -> Tensor:
    """``bands (4, B, n)`` are lower, middle, upper and the right side. They may be overwritten."""
    _, rows, n = bands.shape
    constants = {"ROW_SUMS": row_sums, "LIMIT": growth_limit(bands.dtype)}
    if n <= SHORT or rows >= MANY:
        # Transposed, neighbouring threads read neighbouring addresses.
        bands = bands.mT.contiguous()
        launch(
            _sweep,
            blocks(rows, WARP),
            bands,
            rows * n,
            rows,
            n,
            BLOCK=WARP,
            num_warps=1,
            **constants,
        )
        return bands[3].T.clone(memory_format=torch.contiguous_format)
    half, x = bands.new_empty(4, rows, n // 2), bands.new_empty(rows, n)
    launch(
        _eliminate,
        blocks(rows * (n // 2), BLOCK),
        bands,
        half,
        rows * n,
        rows * (n // 2),
        n,
        BLOCK=BLOCK,
        **constants,
    )
    odd = _solve(half, row_sums)
    launch(
        _substitute,
        blocks(rows * n, BLOCK),
        bands,
        odd,
        x,
        rows * n,
        n,
        ROW_SUMS=row_sums,
        BLOCK=BLOCK,
    )
    return x


@triton.jit
def _equation(at: Pointer, band: Integer, live: Block) -> tuple[Block, Block, Block, Block]:
    """One row of the system. Where it is not ``live``, it reads ``x = 0``."""
    lower, middle = tl.load(at, live, 0), tl.load(at + band, live, 1)
    return (
        lower,
        middle,
        tl.load(at + band + band, live, 0),
        tl.load(at + band + band + band, live, 0),
    )


@triton.jit
def _pivot(lower: Block, middle: Block, upper: Block, ROW_SUMS: tl.constexpr) -> Block:
    return middle - lower - upper if ROW_SUMS else middle


@triton.jit
def _guard(middle: Block, fill: Block, size: Block, LIMIT: tl.constexpr) -> Block:
    """Eliminate ``fill``. Growth that only pivoting could avoid turns into NaN."""
    return tl.where(tl.abs(fill) > LIMIT * size, float("nan"), middle - fill)


@triton.jit
def _sweep(
    bands: Pointer,
    band: Integer,
    rows: Integer,
    n: Integer,
    ROW_SUMS: tl.constexpr,
    LIMIT: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    at, live = bands + row, row < rows
    # The previous equation, divided by its pivot.
    last_middle = tl.zeros([BLOCK], bands.dtype.element_ty)
    last_upper, last_rhs, reach = last_middle, last_middle, last_middle
    for _ in range(n):
        lower, middle, upper, rhs = _equation(at, band, live)
        fill = lower * (last_middle if ROW_SUMS else last_upper)
        middle = _guard(middle, fill, tl.abs(lower) + tl.abs(middle) + reach, LIMIT)
        inverse = 1 / (middle - upper if ROW_SUMS else middle)
        last_middle, last_upper, reach = middle * inverse, upper * inverse, tl.abs(upper)
        last_rhs = (rhs - lower * last_rhs) * inverse
        tl.store(at + band + band, last_upper, live)
        tl.store(at + band + band + band, last_rhs, live)
        at += rows
    x = tl.zeros([BLOCK], bands.dtype.element_ty)
    for _ in range(n):
        at -= rows
        x = tl.load(at + band + band + band, live, 0) - tl.load(at + band + band, live, 0) * x
        tl.store(at + band + band + band, x, live)


@triton.jit
def _eliminate(
    bands: Pointer,
    half: Pointer,
    band: Integer,
    half_band: Integer,
    n: Integer,
    ROW_SUMS: tl.constexpr,
    LIMIT: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """The system for the odd unknowns."""
    index = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    live, column = index < half_band, index % (n // 2) * 2 + 1
    at = bands + index // (n // 2) * n + column
    lower, middle, upper, rhs = _equation(at, band, live)
    lower_0, middle_0, upper_0, rhs_0 = _equation(at - 1, band, live)
    lower_2, middle_2, upper_2, rhs_2 = _equation(at + 1, band, live & (column + 1 < n))
    before = lower / _pivot(lower_0, middle_0, upper_0, ROW_SUMS)
    after = upper / _pivot(lower_2, middle_2, upper_2, ROW_SUMS)
    fill = before * middle_0 + after * middle_2 if ROW_SUMS else before * upper_0 + after * lower_2
    middle = _guard(middle, fill, tl.abs(lower) + tl.abs(middle) + tl.abs(upper), LIMIT)
    to = half + index
    tl.store(to, -before * lower_0, live)
    tl.store(to + half_band, middle, live)
    tl.store(to + half_band + half_band, -after * upper_2, live)
    tl.store(to + half_band + half_band + half_band, rhs - before * rhs_0 - after * rhs_2, live)


@triton.jit
def _substitute(
    bands: Pointer,
    odd: Pointer,
    x: Pointer,
    band: Integer,
    n: Integer,
    ROW_SUMS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    index = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    live, column = index < band, index % n
    known = odd + index // n * (n // 2) + column // 2
    after = tl.load(known, live & (column // 2 < n // 2), 0)  # For an odd column, its own value.
    before = tl.load(known - 1, live & (column > 1), 0)
    lower, middle, upper, rhs = _equation(bands + index, band, live)
    solved = (rhs - lower * before - upper * after) / _pivot(lower, middle, upper, ROW_SUMS)
    tl.store(x + index, tl.where(column % 2 == 1, after, solved), live)
