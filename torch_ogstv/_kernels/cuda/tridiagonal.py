"""Tridiagonal systems: cyclic reduction halves them until a program's registers hold one.

With ``ROW_SUMS``, the middle band holds the matrix's row sums rather than its diagonal. See
`portable.tridiagonal.solve_dual` for why.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._terms.fields import empty
from ..._terms.limits import growth_limit
from ..._terms.operands import Bands
from ..portable.tridiagonal import dual_equations
from .launch import BLOCK, Block, Integer, Pointer, blocks, launch, row_block, warps_for
from .reduction import guarded, reduced


class _Equation(NamedTuple):
    lower: Block
    middle: Block
    upper: Block
    rhs: Block


def tridiagonal(bands: Bands, rhs: Tensor) -> Tensor:
    return _solve(bands, rhs, row_sums=False)


def diffuse(weights: Tensor, edge_weights: Tensor, rhs: Tensor) -> Tensor:
    """Parallel reduction rounds each unknown on its own, and ADMM feeds their differences back.

    Across a long gap that would diverge in float32, so the reduction is in float64.
    """
    band = -edge_weights
    return _solve(Bands(band, weights, band), rhs, row_sums=True, widened=True)


def solve_dual(compliance: Tensor, rhs: Tensor) -> Tensor:
    band = rhs.new_full((len(rhs), rhs.shape[1] - 1), -1)
    return _solve(Bands(band, dual_equations(compliance, rhs).middle, band), rhs, row_sums=True)


def _solve(bands: Bands, rhs: Tensor, row_sums: bool, widened: bool = False) -> Tensor:
    (rows, n), x = rhs.shape, empty(rhs)
    system = {"bands": bands, "rhs": rhs, "rows": rows, "n": n}
    system |= {"ROW_SUMS": row_sums, "LIMIT": growth_limit(rhs.dtype)}
    block = row_block(n, torch.float64 if widened else rhs.dtype)
    if block is not None:
        shape = {"BLOCK": block, "WIDENED": widened, "num_warps": warps_for(block)}
        launch(_solve_rows, blocks(rows, block // n), x=x, **system, **shape)
        return x
    *odd, odd_rhs = (rhs.new_empty(rows, n // 2 - short) for short in (1, 0, 1, 0))
    half = {"half": Bands(*odd), "half_rhs": odd_rhs}
    launch(_eliminate, blocks(rows * (n // 2), BLOCK), BLOCK=BLOCK, **system, **half)
    known = _solve(Bands(*odd), odd_rhs, row_sums, widened)
    launch(_substitute, blocks(rows * n, BLOCK), odd=known, x=x, BLOCK=BLOCK, **system)
    return x


@triton.jit
def _equation(
    bands: Bands, rhs: Pointer, row: Block, i: Block, n: Integer, live: Block
) -> _Equation:
    """Equation ``i`` of each system. Where it is not ``live``, it reads ``x = 0``."""
    at = row * n + i
    return _Equation(
        tl.load(bands.lower + at - row - 1, live & (i > 0), 0),
        tl.load(bands.diag + at, live, 1),
        tl.load(bands.upper + at - row, live & (i < n - 1), 0),
        tl.load(rhs + at, live, 0),
    )


@triton.jit
def _pivot(equation: _Equation, ROW_SUMS: tl.constexpr) -> Block:
    return equation.middle - equation.lower - equation.upper if ROW_SUMS else equation.middle


@triton.jit(do_not_specialize=["rows", "n"])
def _solve_rows(
    rhs: Pointer,
    bands: Bands,
    x: Pointer,
    rows: Integer,
    n: Integer,
    ROW_SUMS: tl.constexpr,
    LIMIT: tl.constexpr,
    WIDENED: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """A program takes as many whole systems as its block holds."""
    place = tl.arange(0, BLOCK)
    i = place % n
    row = tl.program_id(0).to(tl.int64) * (BLOCK // n) + place // n
    live = (row < rows) & (place // n < BLOCK // n)
    here = _equation(bands, rhs, row, i, n, live)
    one = tl.full([BLOCK], 1, tl.float64 if WIDENED else rhs.dtype.element_ty)
    solved = reduced(
        -one * here.lower,
        one * here.middle,
        -one * here.upper,
        one * here.rhs,
        i,
        n,
        ROW_SUMS,
        LIMIT,
    )
    tl.store(x + row * n + i, solved, live)


@triton.jit(do_not_specialize=["rows", "n"])
def _eliminate(
    rhs: Pointer,
    bands: Bands,
    half: Bands,
    half_rhs: Pointer,
    rows: Integer,
    n: Integer,
    ROW_SUMS: tl.constexpr,
    LIMIT: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """The system for the odd unknowns."""
    index = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    row = index // (n // 2)
    j = index % (n // 2)
    live = row < rows
    before = _equation(bands, rhs, row, 2 * j, n, live)
    odd = _equation(bands, rhs, row, 2 * j + 1, n, live)
    after = _equation(bands, rhs, row, 2 * j + 2, n, live & (2 * j + 2 < n))
    of_before = odd.lower / _pivot(before, ROW_SUMS)
    of_after = odd.upper / _pivot(after, ROW_SUMS)
    if ROW_SUMS:
        fill = of_before * before.middle + of_after * after.middle
    else:
        fill = of_before * before.upper + of_after * after.lower
    size = tl.abs(odd.lower) + tl.abs(odd.middle) + tl.abs(odd.upper)
    tl.store(half.lower + index - row - 1, -of_before * before.lower, live & (j > 0))
    tl.store(half.diag + index, guarded(odd.middle, fill, size, LIMIT), live)
    tl.store(half.upper + index - row, -of_after * after.upper, live & (j < n // 2 - 1))
    tl.store(half_rhs + index, odd.rhs - of_before * before.rhs - of_after * after.rhs, live)


@triton.jit(do_not_specialize=["rows", "n"])
def _substitute(
    rhs: Pointer,
    bands: Bands,
    odd: Pointer,
    x: Pointer,
    rows: Integer,
    n: Integer,
    ROW_SUMS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    index = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    row = index // n
    i = index % n
    live = row < rows
    known = odd + row * (n // 2) + i // 2
    after = tl.load(known, live & (i // 2 < n // 2), 0)  # For an odd unknown, its own value.
    before = tl.load(known - 1, live & (i > 1), 0)
    here = _equation(bands, rhs, row, i, n, live)
    solved = (here.rhs - here.lower * before - here.upper * after) / _pivot(here, ROW_SUMS)
    tl.store(x + index, tl.where(i % 2 == 1, after, solved), live)
