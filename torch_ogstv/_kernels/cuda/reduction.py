"""Parallel cyclic reduction of one row that lies in a program's registers."""

import triton
import triton.language as tl

from .launch import Block, Integer, Pointer


@triton.jit
def nearby(x: Block, offset: Integer) -> Block:
    """``x[i + offset]``, or zero beyond the block."""
    index = tl.arange(0, x.shape[0]) + offset
    exists = (index >= 0) & (index < x.shape[0])
    return tl.where(exists, tl.gather(x, tl.where(exists, index, 0), 0), 0)


@triton.jit
def reduced(before: Block, sums: Block, after: Block, rhs: Block, n: Integer) -> Block:
    """Solve a system of ``n`` rows with these sums, and with ``−before`` and ``−after`` as bands.

    All three are positive or zero, so nothing cancels. Each round doubles an equation's reach.
    """
    inverse = 1 / (sums + before + after)
    before *= inverse
    sums *= inverse
    after *= inverse
    rhs *= inverse
    reach = tl.full([], 1, tl.int32)
    while reach < n:
        sums += before * nearby(sums, -reach) + after * nearby(sums, reach)
        rhs += before * nearby(rhs, -reach) + after * nearby(rhs, reach)
        before *= nearby(before, -reach)
        after *= nearby(after, reach)
        inverse = 1 / (sums + before + after)
        before *= inverse
        sums *= inverse
        after *= inverse
        rhs *= inverse
        reach *= 2
    return rhs


@triton.jit(do_not_specialize=["band", "n"])
def solve_rows(bands: Pointer, x: Pointer, band: Integer, n: Integer, BLOCK: tl.constexpr) -> None:
    """``bands`` are as `tridiagonal` lays them out, with row sums."""
    i = tl.arange(0, BLOCK)
    at = tl.program_id(0).to(tl.int64) * n + i
    before = -tl.load(bands + at, i < n, 0)
    sums = tl.load(bands + at + band, i < n, 1)
    after = -tl.load(bands + at + band + band, i < n, 0)
    rhs = tl.load(bands + at + band + band + band, i < n, 0)
    tl.store(x + at, reduced(before, sums, after, rhs, n), i < n)
