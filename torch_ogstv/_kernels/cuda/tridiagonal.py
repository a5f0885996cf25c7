"""Tridiagonal systems: a sweep across many rows, and cyclic reduction for few long ones.

A batch is one tensor ``(4, B, n)`` of the bands of `Equations`, each ``band`` entries after the one
before. The sweep takes it transposed, as ``(4, n, B)``.

With ``ROW_SUMS``, the middle band holds the matrix's row sums rather than its diagonal. See
`portable.tridiagonal.solve_dual` for why.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._terms.limits import growth_limit
from ..._terms.operands import Bands
from ..portable.tridiagonal import diffusion_equations, dual_equations, equations_of
from .launch import WARP, Block, Integer, Pointer, blocks, launch, row_block
from .reduction import solve_rows

BLOCK = 256
SHORT = 32  # Systems this small are swept however few they are.
MANY = 2048  # This many systems fill a GPU with one thread each.


class _Equation(NamedTuple):
    lower: Block
    middle: Block
    upper: Block
    rhs: Block


def tridiagonal(bands: Bands, rhs: Tensor) -> Tensor:
    return _solve(torch.stack(equations_of(bands, rhs)), row_sums=False)


def diffuse(weights: Tensor, stiffness: Tensor, rhs: Tensor) -> Tensor:
    return _solve(torch.stack(diffusion_equations(weights, stiffness, rhs)), row_sums=True)


def solve_dual(compliance: Tensor, rhs: Tensor) -> Tensor:
    return _solve(torch.stack(dual_equations(compliance, rhs)), row_sums=True)


def _solve(bands: Tensor, row_sums: bool) -> Tensor:
    """``bands`` may be overwritten."""
    _, rows, n = bands.shape
    if n <= SHORT or rows >= MANY:
        return _solve_by_sweep(bands, row_sums)
    block = row_block(n, bands.dtype)
    if row_sums and block is not None:
        x = bands.new_empty(rows, n)
        shapes = {"band": rows * n, "n": n, "BLOCK": block}
        launch(solve_rows, rows, bands=bands, x=x, **shapes)
        return x
    half = bands.new_empty(4, rows, n // 2)
    launch(
        _eliminate,
        blocks(rows * (n // 2), BLOCK),
        bands=bands,
        half=half,
        band=rows * n,
        half_band=rows * (n // 2),
        n=n,
        ROW_SUMS=row_sums,
        LIMIT=growth_limit(bands.dtype),
        BLOCK=BLOCK,
    )
    x = bands.new_empty(rows, n)
    launch(
        _substitute,
        blocks(rows * n, BLOCK),
        bands=bands,
        odd=_solve(half, row_sums),
        x=x,
        band=rows * n,
        n=n,
        ROW_SUMS=row_sums,
        BLOCK=BLOCK,
    )
    return x


def _solve_by_sweep(bands: Tensor, row_sums: bool) -> Tensor:
    _, rows, n = bands.shape
    # Transposed, neighbouring threads read neighbouring addresses.
    bands = bands.mT.contiguous()
    launch(
        _sweep,
        blocks(rows, WARP),
        bands=bands,
        band=rows * n,
        rows=rows,
        n=n,
        ROW_SUMS=row_sums,
        LIMIT=growth_limit(bands.dtype),
        BLOCK=WARP,
        num_warps=1,
    )
    x = bands[3]  # in the place of the right side
    return x.T.clone(memory_format=torch.contiguous_format)


@triton.jit
def _equation(at: Pointer, band: Integer, live: Block) -> _Equation:
    """One row of the system. Where it is not ``live``, it reads ``x = 0``."""
    # Three times ``band`` could overflow 32 bits, so it is added to the pointer three times.
    return _Equation(
        tl.load(at, live, 0),
        tl.load(at + band, live, 1),
        tl.load(at + band + band, live, 0),
        tl.load(at + band + band + band, live, 0),
    )


@triton.jit
def _pivot(equation: _Equation, ROW_SUMS: tl.constexpr) -> Block:
    return equation.middle - equation.lower - equation.upper if ROW_SUMS else equation.middle


@triton.jit
def _guard(middle: Block, fill: Block, size: Block, LIMIT: tl.constexpr) -> Block:
    """Eliminate ``fill``. Growth that only pivoting could avoid turns into NaN."""
    return tl.where(tl.abs(fill) > LIMIT * size, float("nan"), middle - fill)


@triton.jit(do_not_specialize=["band", "rows", "n"])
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
    live = row < rows
    at = bands + row
    # The previous equation, divided by its pivot.
    last_middle = tl.zeros([BLOCK], bands.dtype.element_ty)
    last_upper = last_middle
    last_rhs = last_middle
    reach = last_middle  # the size of its upper entry before that
    for _ in range(n):
        here = _equation(at, band, live)
        fill = here.lower * (last_middle if ROW_SUMS else last_upper)
        middle = _guard(here.middle, fill, tl.abs(here.lower) + tl.abs(here.middle) + reach, LIMIT)
        inverse = 1 / (middle - here.upper if ROW_SUMS else middle)
        last_middle = middle * inverse
        last_upper = here.upper * inverse
        last_rhs = (here.rhs - here.lower * last_rhs) * inverse
        reach = tl.abs(here.upper)
        tl.debug_barrier()
        tl.store(at + band + band, last_upper, live)
        tl.store(at + band + band + band, last_rhs, live)
        at += rows
    tl.debug_barrier()
    x = tl.zeros([BLOCK], bands.dtype.element_ty)
    for _ in range(n):
        at -= rows
        x = tl.load(at + band + band + band, live, 0) - tl.load(at + band + band, live, 0) * x
        tl.debug_barrier()
        tl.store(at + band + band + band, x, live)


@triton.jit(do_not_specialize=["band", "half_band", "n"])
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
    live = index < half_band
    column = index % (n // 2) * 2 + 1
    at = bands + index // (n // 2) * n + column
    odd = _equation(at, band, live)
    before = _equation(at - 1, band, live)
    after = _equation(at + 1, band, live & (column + 1 < n))
    of_before = odd.lower / _pivot(before, ROW_SUMS)
    of_after = odd.upper / _pivot(after, ROW_SUMS)
    if ROW_SUMS:
        fill = of_before * before.middle + of_after * after.middle
    else:
        fill = of_before * before.upper + of_after * after.lower
    size = tl.abs(odd.lower) + tl.abs(odd.middle) + tl.abs(odd.upper)
    rhs = odd.rhs - of_before * before.rhs - of_after * after.rhs
    to = half + index
    tl.store(to, -of_before * before.lower, live)
    tl.store(to + half_band, _guard(odd.middle, fill, size, LIMIT), live)
    tl.store(to + half_band + half_band, -of_after * after.upper, live)
    tl.store(to + half_band + half_band + half_band, rhs, live)


@triton.jit(do_not_specialize=["band", "n"])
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
    live = index < band
    column = index % n
    known = odd + index // n * (n // 2) + column // 2
    after = tl.load(known, live & (column // 2 < n // 2), 0)  # For an odd column, its own value.
    before = tl.load(known - 1, live & (column > 1), 0)
    here = _equation(bands + index, band, live)
    solved = (here.rhs - here.lower * before - here.upper * after) / _pivot(here, ROW_SUMS)
    tl.store(x + index, tl.where(column % 2 == 1, after, solved), live)
