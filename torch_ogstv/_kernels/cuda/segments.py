"""Averages over the segments of rows, by scans in float64, with a program for each block.

Each sample of a segment gets the very same number. In rows of several blocks, a first launch sums
up what each block adds to the segments that cross its ends.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._terms.fields import empty
from .launch import Block, Integer, Pointer, blocks, launch

BLOCK = 1024

# A block's summary: the sum and the count up to its first end, and those after its last. With no
# end, both are of the whole block.
HEAD = tl.constexpr(0)
TAIL = tl.constexpr(2)
HAS_END = tl.constexpr(4)
SUMMARY = tl.constexpr(5)


class _Row(NamedTuple):
    x: Pointer
    marks: Pointer
    n: Integer
    lam_start: Integer
    lam_step: Integer


def segment_mean(x: Tensor, ends: Tensor) -> Tensor:
    return _means(x, ends, None)


def from_signs(y: Tensor, lam: Tensor, signs: Tensor) -> Tensor:
    """`portable.tv.from_signs`."""
    return _means(y, signs, lam)


def _means(x: Tensor, marks: Tensor, lam: Tensor | None) -> Tensor:
    rows, n = x.shape
    count = blocks(n, BLOCK)
    summaries = x.new_empty(rows, count, SUMMARY.value, dtype=torch.float64)
    shared = {
        "x": x.contiguous(),
        "marks": marks.contiguous(),
        "lam": lam,
        "summaries": summaries,
        "n": n,
        "lam_count": 0 if lam is None else lam.shape[1],
        "BLOCK": BLOCK,
    }
    if count > 1:
        launch(_summarise, rows * count, **shared)
    means = empty(x)
    launch(_average, rows * count, means=means, **shared)
    return means


@triton.jit
def _row(index: Integer, x: Pointer, marks: Pointer, n: Integer, lam_count: Integer) -> _Row:
    step = (lam_count > 1).to(tl.int32)
    return _Row(x + index * n, marks + index * (n - 1), n, index * lam_count, step)


@triton.jit
def _link(row: _Row, lam: Pointer, i: Block) -> tuple[Block, Block]:
    """Whether a segment ends at ``i``, and its jump's pull. With ``lam``, marks are signs."""
    exists = (i >= 0) & (i < row.n - 1)
    mark = tl.load(row.marks + i, exists, 0).to(tl.int32)
    ends = (mark != 0) | (i == row.n - 1)
    pull = tl.zeros(i.shape, tl.float64)
    if lam is not None:
        size = tl.load(lam + row.lam_start + i * row.lam_step, exists, 1).to(tl.float64)
        ends |= size == 0
        pull = tl.where(mark == 0, 0, size * mark)
    return ends, pull


@triton.jit
def _values(row: _Row, lam: Pointer, i: Block) -> tuple[Block, Block, Block]:
    """The samples, and whether each begins and whether it ends a segment."""
    begins, left_pull = _link(row, lam, i - 1)
    ends, right_pull = _link(row, lam, i)
    values = tl.load(row.x + i, i < row.n, 0).to(tl.float64) + (right_pull - left_pull)
    return values, begins, ends


@triton.jit
def join(sum_a: Block, count_a: Block, sum_b: Block, count_b: Block) -> tuple[Block, Block]:
    """Join two stretches' sums since their last beginning. A count is negative if there is one."""
    begun = count_b < 0
    count = tl.where(count_a < 0, count_a - count_b, count_a + count_b)
    return tl.where(begun, sum_b, sum_a + sum_b), tl.where(begun, count_b, count)


@triton.jit
def _least(a: Block, b: Block) -> Block:
    return tl.minimum(a, b)


@triton.jit(do_not_specialize=["n", "lam_count"])
def _summarise(
    x: Pointer,
    marks: Pointer,
    lam: Pointer,
    summaries: Pointer,
    n: Integer,
    lam_count: Integer,
    BLOCK: tl.constexpr,
) -> None:
    program = tl.program_id(0).to(tl.int64)
    count = tl.cdiv(n, BLOCK)
    row = _row(program // count, x, marks, n, lam_count)
    place = tl.arange(0, BLOCK)
    values, _begins, ends = _values(row, lam, program % count * BLOCK + place)
    first = tl.min(tl.where(ends, place, BLOCK - 1))
    last = tl.max(tl.where(ends, place, -1))
    summary = summaries + program * SUMMARY
    tl.store(summary + HEAD, tl.sum(tl.where(place <= first, values, 0)))
    tl.store(summary + HEAD + 1, (first + 1).to(tl.float64))
    tl.store(summary + TAIL, tl.sum(tl.where(place > last, values, 0)))
    tl.store(summary + TAIL + 1, (BLOCK - 1 - last).to(tl.float64))
    tl.store(summary + HAS_END, (last >= 0).to(tl.float64))


@triton.jit
def _crossing_mean(summaries: Pointer, block: Integer) -> Block:
    """Of the segment that holds the first sample of a block other than the row's first."""
    block -= 1
    while (block > 0) & (tl.load(summaries + block * SUMMARY + HAS_END) == 0):
        block -= 1
    total = tl.load(summaries + block * SUMMARY + TAIL)
    count = tl.load(summaries + block * SUMMARY + TAIL + 1)
    ended = tl.zeros([], tl.float64)
    while ended == 0:
        block += 1
        total += tl.load(summaries + block * SUMMARY + HEAD)
        count += tl.load(summaries + block * SUMMARY + HEAD + 1)
        ended = tl.load(summaries + block * SUMMARY + HAS_END)
    return total / count


@triton.jit(do_not_specialize=["n", "lam_count"])
def _average(
    x: Pointer,
    marks: Pointer,
    lam: Pointer,
    summaries: Pointer,
    means: Pointer,
    n: Integer,
    lam_count: Integer,
    BLOCK: tl.constexpr,
) -> None:
    program = tl.program_id(0).to(tl.int64)
    count = tl.cdiv(n, BLOCK)
    index = program // count
    block = program % count
    row = _row(index, x, marks, n, lam_count)
    summaries += index * count * SUMMARY
    place = tl.arange(0, BLOCK)
    values, begins, ends = _values(row, lam, block * BLOCK + place)
    sums, counts = tl.associative_scan((values, tl.where(begins, -1, 1)), 0, join)

    # Each segment's last sample has its mean. Loaded in reverse, a scan finds that sample.
    back = BLOCK - 1 - place
    ends_here, _pull = _link(row, lam, block * BLOCK + back)
    end = tl.associative_scan(tl.where(ends_here, back, BLOCK), 0, _least)
    mean = tl.gather(sums / tl.abs(counts), tl.minimum(end, BLOCK - 1), 0)
    if block > 0:
        first = tl.min(tl.where(ends, place, BLOCK))
        mean = tl.where(back <= first, _crossing_mean(summaries, block), mean)
    if block < count - 1:
        mean = tl.where(end == BLOCK, _crossing_mean(summaries, block + 1), mean)
    i = block * BLOCK + back
    tl.store(means + index * n + i, mean.to(means.dtype.element_ty), i < n)
