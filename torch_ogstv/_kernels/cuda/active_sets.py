"""Exact 1-D total variation of a row that lies in one program's registers, by active sets.

A round guesses the signs of the jumps, and averages between them. A jump that comes out with the
wrong sign is dropped, and one is added wherever the dual variable exceeds ``lam``. Once nothing
changes, the optimality conditions hold. Noisy rows take 5 to 20 rounds, and fewer from the signs of
a similar row. A row that has not settled after `MOST_ROUNDS` is handed to `bisection`.
"""

from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from .bisection import ROUNDS, bisect, row_of
from .launch import BLOCK, Block, Integer, Pointer
from .reduction import nearby
from .segments import join

MOST_ROUNDS = 512

_BISECTION_BLOCK = tl.constexpr(BLOCK)
_ROUNDINGS = 16  # A dual variable that exceeds lam by fewer is at a tie.


class Spare(NamedTuple):
    """What bisection needs. It is rarely touched."""

    y: Any
    signs: Any
    levels: Any
    verdicts: Any
    after: tl.constexpr  # rounds of active sets
    rounds: tl.constexpr
    slack: tl.constexpr

    @staticmethod
    def of(y: Tensor) -> "Spare":
        types = (y.dtype, torch.int8, torch.float64, torch.int8)
        constants = (MOST_ROUNDS, ROUNDS[y.dtype], _ROUNDINGS * torch.finfo(y.dtype).eps)
        fields = [y.new_empty(y.shape, dtype=dtype) for dtype in types]
        return Spare(*fields, *map(tl.constexpr, constants))


class Row(NamedTuple):
    index: Integer
    n: Integer
    i: Block
    at: Block  # the offsets in an array like y
    lam_at: Block  # and in lam
    lam: Block  # zero from the last place on
    lam_count: Integer


@triton.jit
def locate_row(lam: Pointer, n: Integer, lam_count: Integer, BLOCK: tl.constexpr) -> Row:
    index = tl.program_id(0).to(tl.int64)
    i = tl.arange(0, BLOCK)
    lam_at = index * lam_count + tl.where(lam_count > 1, i, 0)
    return Row(index, n, i, index * n + i, lam_at, tl.load(lam + lam_at, i < n - 1, 0), lam_count)


@triton.jit
def _reversed(x: Block) -> Block:
    return tl.gather(x, x.shape[0] - 1 - tl.arange(0, x.shape[0]), 0)


@triton.jit
def segment_means(values: Block, ends: Block) -> tuple[Block, Block]:
    """Each segment's mean, as one and the same number, and the running sums of the rest.

    Reversed scans have been reported wrong on hardware, so the block itself is reversed.
    """
    marks = tl.where(ends, -1, 1)
    begins = nearby(marks, -1) <= 0
    sums, counts = tl.associative_scan((values, tl.where(begins, -1, 1)), 0, join)
    counts = tl.abs(counts).to(values.dtype)
    at_ends = _reversed(tl.where(ends, sums / counts, 0))
    means, _counts = tl.associative_scan((at_ends, _reversed(marks)), 0, join)
    means = _reversed(means)
    return means, sums - counts * means


@triton.jit
def _bisected(y: Block, lam: Pointer, row: Row, spare: Spare) -> Block:
    live = row.i < row.n
    tl.store(spare.y + row.at, y, live)
    tl.store(spare.levels + row.at, 0, live)
    tl.store(spare.signs + row.at - row.index, 0, row.i < row.n - 1)
    tl.debug_barrier()
    low = tl.min(tl.where(live, y, float("inf")))
    high = tl.max(tl.where(live, y, -float("inf")))
    fields = row_of(
        row.index,
        spare.y,
        lam,
        low,
        high,
        spare.signs,
        spare.levels,
        spare.verdicts,
        row.n,
        row.lam_count,
    )
    bisect(fields, None, spare.rounds, _BISECTION_BLOCK)
    signs = tl.load(spare.signs + row.at - row.index, row.i < row.n - 1, 0).to(y.dtype)
    tl.debug_barrier()
    return signs


@triton.jit
def sign_of(x: Block) -> Block:
    return (x > 0).to(x.dtype) - (x < 0).to(x.dtype)


@triton.jit
def minimised(y: Block, signs: Block, lam: Pointer, row: Row, spare: Spare) -> tuple[Block, Block]:
    """The minimiser and the signs of its jumps, from a guess at those."""
    inner = row.i < row.n - 1
    # No dual variable exceeds this, and a lam far above it would only round the data away.
    cap = 2 * tl.sum(tl.where(inner, tl.abs(nearby(y, 1) - y), 0)) * row.n
    price = tl.where((row.lam > cap) & (cap > 0), cap, row.lam)
    signs = tl.where(inner, signs, 0)
    x = y
    rounds = tl.zeros([], tl.int32)
    changed = rounds + 1
    while changed > 0:
        if rounds == spare.after:
            signs = _bisected(y, lam, row, spare)
        dual = tl.where(signs == 0, 0, price * signs)
        pull = dual - nearby(dual, -1)
        ends = (signs != 0) | (price == 0)
        # The second pass averages what the first has left, so that an offset costs no digits.
        rough, _rest = segment_means(y + pull, ends)
        fine, rest = segment_means((y - rough) + pull, ends)
        x = rough + fine
        jumps = sign_of((nearby(rough, 1) - rough) + (nearby(fine, 1) - fine))
        kept = tl.where((price == 0) | (jumps == signs), jumps, 0)
        added = tl.where(tl.abs(rest) > (1 + spare.slack) * price, -sign_of(rest), 0)
        new = tl.where(inner & (rounds < spare.after), tl.where(ends, kept, added), signs)
        changed = tl.max((new != signs).to(tl.int32))
        signs = new
        rounds += 1
    return x, signs


@triton.jit
def pulled_back(grad: Block, signs: Block, row: Row) -> tuple[Block, Block]:
    """The gradients for ``y`` and for each ``lam``, while the jumps stay where they are."""
    means, _rest = segment_means(grad, (signs != 0) | (row.lam == 0))
    return means, tl.where(signs == 0, 0, (means - nearby(means, 1)) * signs)


@triton.jit
def store_for_lam(d_lam: Pointer, values: Block, row: Row) -> None:
    if d_lam is not None:
        values = tl.where(row.lam_count > 1, values, tl.sum(values))
        tl.store(d_lam + row.lam_at, values, row.i < row.lam_count)
