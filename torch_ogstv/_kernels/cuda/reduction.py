"""Parallel cyclic reduction of rows that lie in a program's registers."""

import triton
import triton.language as tl

from .launch import Block, Integer
from .tiles import moved


@triton.jit
def _within(x: Block, offset: Integer, i: Block, n: Integer) -> Block:
    """``x[i + offset]`` in each row of ``n`` places, or zero beyond that row."""
    return tl.where((i + offset >= 0) & (i + offset < n), moved(x, offset), 0)


@triton.jit
def nearby(x: Block, offset: Integer) -> Block:
    """``x[i + offset]``, or zero beyond the block."""
    return _within(x, offset, tl.arange(0, x.shape[0]), x.shape[0])


@triton.jit
def guarded(middle: Block, fill: Block, size: Block, LIMIT: tl.constexpr) -> Block:
    """Eliminate ``fill``. Growth that only pivoting could avoid turns into NaN."""
    return tl.where(tl.abs(fill) > LIMIT * size, float("nan"), middle - fill)


@triton.jit
def reduced(
    before: Block,
    middle: Block,
    after: Block,
    rhs: Block,
    i: Block,
    n: Integer,
    ROW_SUMS: tl.constexpr = True,
    LIMIT: tl.constexpr = None,
) -> Block:
    """Solve systems of ``n`` equations, numbered ``i``, with ``−before`` and ``−after`` as bands.

    With ``ROW_SUMS`` in the ``middle``, all three are positive or zero, so nothing cancels. Each
    round doubles an equation's reach.
    """
    reach = tl.full([], 1, tl.int32)
    while reach < n:
        inverse = 1 / (middle + before + after if ROW_SUMS else middle)
        before *= inverse
        after *= inverse
        rhs *= inverse
        if ROW_SUMS:
            middle *= inverse
            middle += before * _within(middle, -reach, i, n) + after * _within(middle, reach, i, n)
        else:
            fill = before * _within(after, -reach, i, n) + after * _within(before, reach, i, n)
            middle = guarded(1, fill, 1 + tl.abs(before) + tl.abs(after), LIMIT)
        rhs += before * _within(rhs, -reach, i, n) + after * _within(rhs, reach, i, n)
        before *= _within(before, -reach, i, n)
        after *= _within(after, reach, i, n)
        reach *= 2
    return rhs / middle
