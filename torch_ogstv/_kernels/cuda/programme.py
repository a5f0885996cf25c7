"""Exact 1-D total variation for many rows, with a thread for each."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from .launch import WARP, Block, Integer, Pointer, blocks, launch


def tv(y: Tensor, lam: Tensor) -> tuple[Tensor, Tensor]:
    rows, n = y.shape
    # Transposed, neighbouring threads read neighbouring addresses.
    x = y.new_empty(n, rows)
    signs = y.new_empty(n, rows, dtype=torch.int8)
    launch(
        _programme,
        blocks(rows, WARP),
        y=y.T,
        lam=lam.T,
        x=x,
        signs=signs,
        knots=y.new_empty(2 * n, rows, dtype=torch.float64),
        slopes=y.new_empty(2 * n, rows, dtype=torch.float64),
        lows=y.new_empty(n, rows, dtype=torch.float64),
        highs=y.new_empty(n, rows, dtype=torch.float64),
        rows=rows,
        n=n,
        lam_step=rows if lam.shape[1] > 1 else 0,
        BLOCK=WARP,
        num_warps=1,
    )
    return x.T.contiguous(), signs[:-1].T.contiguous()


@triton.jit
def _drop_knots(
    knots: Pointer,
    slopes: Pointer,
    rows: Integer,
    end: Block,
    count: Block,
    offset: Block,
    limit: Block,
    STEP: tl.constexpr,
) -> tuple[Block, Block, Block]:
    """Walk in from one end of the deque, past the knots where the derivative is beyond ``limit``.

    Returns how many knots that drops, and the slope and the place at which it meets the limit.
    """
    dropped = tl.zeros_like(count)
    slope = tl.zeros_like(offset) + 1
    walking = count > 0
    while tl.max(walking.to(tl.int32)) > 0:
        at = (end + STEP * dropped) * rows
        knot = tl.load(knots + at, walking, 0)
        change = STEP * tl.load(slopes + at, walking, 0)
        walking &= STEP * (slope * knot + offset - limit) < 0
        slope += tl.where(walking, change, 0)
        offset -= tl.where(walking, change * knot, 0)
        dropped += walking.to(tl.int64)
        walking &= dropped < count
    return dropped, slope, (limit - offset) / slope


@triton.jit(do_not_specialize=["rows", "n", "lam_step"])
def _programme(
    y: Pointer,
    lam: Pointer,
    x: Pointer,
    signs: Pointer,
    knots: Pointer,
    slopes: Pointer,
    lows: Pointer,
    highs: Pointer,
    rows: Integer,
    n: Integer,
    lam_step: Integer,
    BLOCK: tl.constexpr,
) -> None:
    """Johnson's dynamic programme, as `cpu.tv` explains it. Every array is ``(place, row)``."""
    row = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    live = row < rows
    at = row
    origin = tl.load(y + row, live, 0).to(tl.float64)
    # No dual variable exceeds this, and a lam far above it would only round the data away.
    cap = tl.zeros_like(origin)
    for _ in range(n):
        cap += 2 * tl.abs(tl.load(y + at, live, 0).to(tl.float64) - origin)
        at += rows
    origin += 0 * cap  # The comparisons below would hide a NaN.

    at = row
    lam_at = lam + row
    head = tl.zeros_like(row) + n  # The deque is the `count` knots from here.
    count = tl.zeros_like(row)
    outer = tl.zeros_like(origin)  # the size of the clipped derivative beyond them
    level = tl.zeros_like(origin)
    last_place = (n - 1).to(tl.int64) * rows
    for _ in range(n):
        datum = tl.load(y + at, live, 0).to(tl.float64) - origin
        slack = tl.minimum(
            tl.load(lam_at, live & (at < row + last_place), 0).to(tl.float64), cap + (cap == 0)
        )
        front, low_slope, level = _drop_knots(
            knots + row, slopes + row, rows, head, count, -outer - datum, -slack, 1
        )
        tail = head + count - 1
        back, high_slope, high = _drop_knots(
            knots + row, slopes + row, rows, tail, count - front, outer - datum, slack, -1
        )
        head += front - 1
        count = tl.where(live, count - front - back + 2, 0)
        outer = slack
        first = row + head * rows
        last = row + (head + count - 1) * rows
        tl.debug_barrier()
        tl.store(knots + first, level, live)
        tl.store(slopes + first, low_slope, live)
        tl.store(knots + last, high, live)
        tl.store(slopes + last, -high_slope, live)
        tl.store(lows + at, level, live)
        tl.store(highs + at, high, live)
        tl.debug_barrier()
        at += rows
        lam_at += lam_step

    for _ in range(n):
        at -= rows
        low = tl.load(lows + at, live, 0)
        high = tl.load(highs + at, live, 0)
        sign = tl.where(level > high, 1, tl.where(level < low, -1, 0))
        level = tl.where(sign > 0, high, tl.where(sign < 0, low, level))
        tl.store(signs + at, sign.to(tl.int8), live)
        tl.store(x + at, (origin + level).to(x.dtype.element_ty), live)
