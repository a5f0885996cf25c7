"""`portable.tv.jump_signs`, with a thread for each sample, in float64.

A round halves the interval in which each sample's level lies. It sweeps forward to find each
sample's advantage, and backward to find its label. One program takes all the rounds of a row, a
block at a time. A very long row has a program for each block, and five launches for each round.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from .launch import Block, Integer, Pointer, blocks, launch

BLOCK = 256
LONG = 1 << 16

# Those for float32 resolve the rest of a row beside an outlier that is a million times as large.
ROUNDS = {torch.float32: 44, torch.float64: 54}

# A sample's verdict: its level is below or above the trial, or as its right neighbour's.
UNDECIDED = tl.constexpr(0)
BELOW = tl.constexpr(1)
ABOVE = tl.constexpr(2)

_SIZES = ["n", "lam_count", "rounds", "round"]


class _Row(NamedTuple):
    y: Pointer
    lam: Pointer
    signs: Pointer
    levels: Pointer  # from −1 to 1 over the row's range
    verdicts: Pointer
    start: Integer  # of the row, in an array like y
    n: Integer
    lam_step: Integer
    centre: Block
    radius: Block


def jump_signs(y: Tensor, weights: Tensor | None, lam: Tensor) -> Tensor:
    """The operands are contiguous."""
    rows, n = y.shape
    low, high = y.aminmax(dim=1)
    signs = y.new_zeros(rows, n - 1, dtype=torch.int8)
    shared = {
        "y": y,
        "weights": weights,
        "lam": lam,
        "low": low,
        "high": high,
        "signs": signs,
        "levels": y.new_zeros(rows, n, dtype=torch.float64),
        "verdicts": y.new_empty(rows, n, dtype=torch.int8),
        "n": n,
        "lam_count": lam.shape[1],
        "BLOCK": BLOCK,
    }
    if n == 1:
        return signs
    if n <= LONG:
        launch(_all_rounds, rows, rounds=ROUNDS[y.dtype], **shared)
        return signs
    programs = rows * blocks(n, BLOCK)
    shared["maps"] = y.new_empty(programs, 3, dtype=torch.float64)
    shared["firsts"] = y.new_empty(programs, dtype=torch.int8)
    for round in range(ROUNDS[y.dtype]):
        launch(_one_phase, programs, round=round, PHASE=0, **shared)
        launch(_chain_maps, rows, **shared)
        launch(_one_phase, programs, round=round, PHASE=1, **shared)
        launch(_chain_verdicts, rows, **shared)
        launch(_one_phase, programs, round=round, PHASE=2, **shared)
    return signs


@triton.jit
def row_of(
    index: Integer,
    y: Pointer,
    lam: Pointer,
    low: Block,
    high: Block,
    signs: Pointer,
    levels: Pointer,
    verdicts: Pointer,
    n: Integer,
    lam_count: Integer,
) -> _Row:
    least = low.to(tl.float64) / 2
    most = high.to(tl.float64) / 2
    start = index * n
    return _Row(
        y + start,
        lam + index * lam_count,
        signs + index * (n - 1),
        levels + start,
        verdicts + start,
        start,
        n,
        (lam_count > 1).to(tl.int32),
        most + least,
        most - least,
    )


@triton.jit
def _link(row: _Row, i: Block) -> tuple[Block, Block]:
    """Of difference ``i``: the pull of its jump if it has one, and otherwise the price of one."""
    exists = (i >= 0) & (i < row.n - 1)
    lam = tl.load(row.lam + i * row.lam_step, exists, 0).to(tl.float64)
    sign = tl.load(row.signs + i, exists, 0)
    return tl.where(sign == 0, 0, lam * sign), tl.where(sign == 0, lam, 0)


@triton.jit
def _clamp(x: Block, low: Block, high: Block) -> Block:
    return tl.minimum(tl.maximum(x, low), high)


@triton.jit
def compose(
    shift_a: Block, low_a: Block, high_a: Block, shift_b: Block, low_b: Block, high_b: Block
) -> tuple[Block, Block, Block]:
    """The map ``clamp(x + shift, low, high)`` that does ``a`` and then ``b``."""
    low = _clamp(low_a + shift_b, low_b, high_b)
    return shift_a + shift_b, low, _clamp(high_a + shift_b, low_b, high_b)


@triton.jit
def _nearest(farther: Block, nearer: Block) -> Block:
    return tl.where(nearer == UNDECIDED, farther, nearer)


@triton.jit
def _last(x: Block) -> Block:
    return tl.sum(tl.where(tl.arange(0, x.shape[0]) == x.shape[0] - 1, x, 0))


@triton.jit
def _maps(row: _Row, weights: Pointer, i: Block) -> tuple[Block, Block, Block]:
    """From the advantage just before the block to that of each of its samples."""
    live = i < row.n
    datum = tl.load(row.y + i, live, 0).to(tl.float64) - row.centre
    gain = datum - row.radius * tl.load(row.levels + i, live, 0)
    if weights is not None:
        gain *= tl.load(weights + row.start + i, live, 0)
    left_pull, price = _link(row, i - 1)
    right_pull, _price = _link(row, i)
    gain += right_pull - left_pull
    return tl.associative_scan((gain, gain - price, gain + price), 0, compose)


@triton.jit
def _decide(row: _Row, weights: Pointer, i: Block, entering: Block) -> tuple[Block, Block]:
    """Store the block's verdicts. Returns them, and its last advantage."""
    shift, low, high = _maps(row, weights, i)
    advantage = _clamp(entering + shift, low, high)
    _pull, price = _link(row, i)
    decided = (tl.abs(advantage) > price) | (i == row.n - 1)
    verdict = tl.where(decided & (i < row.n), tl.where(advantage > 0, ABOVE, BELOW), UNDECIDED)
    tl.store(row.verdicts + i, verdict.to(tl.int8), i < row.n)
    return verdict, _last(advantage)


@triton.jit
def _halve(row: _Row, start: Integer, beyond: Block, step: Block, BLOCK: tl.constexpr) -> Block:
    """Move the levels, and note the jumps. Takes the label after the block, and returns its first.

    The block is loaded in reverse, since reversed scans have been reported wrong on hardware.
    """
    i = start + BLOCK - 1 - tl.arange(0, BLOCK)
    live = i < row.n
    following = tl.load(row.verdicts + i + 1, i + 1 < row.n, 0).to(tl.int32)
    following = _nearest(beyond, tl.associative_scan(following, 0, _nearest))
    label = _nearest(following, tl.load(row.verdicts + i, live, 0).to(tl.int32))
    level = tl.load(row.levels + i, live, 0) + tl.where(label == ABOVE, step, -step)
    sign = tl.load(row.signs + i, i < row.n - 1, 0)
    tl.debug_barrier()
    tl.store(row.levels + i, level, live)
    tl.store(row.signs + i, tl.where(sign == 0, following - label, sign).to(tl.int8), i < row.n - 1)
    return _last(label)


@triton.jit
def _step(round: Integer) -> Block:
    return 0.5 / (tl.full([], 1, tl.int64) << round).to(tl.float64)


@triton.jit(do_not_specialize=_SIZES)
def _all_rounds(
    y: Pointer,
    weights: Pointer,
    lam: Pointer,
    low: Pointer,
    high: Pointer,
    signs: Pointer,
    levels: Pointer,
    verdicts: Pointer,
    n: Integer,
    lam_count: Integer,
    rounds: Integer,
    BLOCK: tl.constexpr,
) -> None:
    index = tl.program_id(0).to(tl.int64)
    row = row_of(
        index,
        y,
        lam,
        tl.load(low + index),
        tl.load(high + index),
        signs,
        levels,
        verdicts,
        n,
        lam_count,
    )
    bisect(row, weights, rounds, BLOCK)


@triton.jit
def bisect(row: _Row, weights: Pointer, rounds: Integer, BLOCK: tl.constexpr) -> None:
    """Fill the row's signs. They and its levels start at zero."""
    count = tl.cdiv(row.n, BLOCK)
    for round in range(rounds):
        advantage = tl.zeros([], tl.float64)
        for block in range(count):
            _verdicts, advantage = _decide(
                row, weights, block * BLOCK + tl.arange(0, BLOCK), advantage
            )
        tl.debug_barrier()
        label = tl.zeros([], tl.int32)
        for back in range(count):
            label = _halve(row, (count - 1 - back) * BLOCK, label, _step(round), BLOCK)
        tl.debug_barrier()


@triton.jit(do_not_specialize=["n"])
def _chain_maps(maps: Pointer, n: Integer, BLOCK: tl.constexpr) -> None:
    """Put the advantage at the end of each of a row's blocks in the place of that block's shift."""
    count = tl.cdiv(n, BLOCK)
    entering = tl.zeros([], tl.float64)
    for start in range(0, count, BLOCK):
        block = start + tl.arange(0, BLOCK)
        live = block < count
        at = maps + 3 * (tl.program_id(0).to(tl.int64) * count + block)
        own = (tl.load(at, live, 0), tl.load(at + 1, live, 0), tl.load(at + 2, live, 0))
        shift, low, high = tl.associative_scan(own, 0, compose)
        advantage = _clamp(entering + shift, low, high)
        entering = _last(advantage)
        tl.store(at, advantage, live)


@triton.jit(do_not_specialize=["n"])
def _chain_verdicts(firsts: Pointer, n: Integer, BLOCK: tl.constexpr) -> None:
    """Give each of a row's blocks that has no verdict the next one after it."""
    count = tl.cdiv(n, BLOCK)
    beyond = tl.zeros([], tl.int32)
    for back in range(0, count, BLOCK):
        block = count - 1 - back - tl.arange(0, BLOCK)
        at = firsts + tl.program_id(0).to(tl.int64) * count + block
        own = tl.load(at, block >= 0, 0).to(tl.int32)
        verdicts = _nearest(beyond, tl.associative_scan(own, 0, _nearest))
        beyond = _last(verdicts)
        tl.store(at, verdicts.to(tl.int8), block >= 0)


@triton.jit(do_not_specialize=_SIZES)
def _one_phase(
    y: Pointer,
    weights: Pointer,
    lam: Pointer,
    low: Pointer,
    high: Pointer,
    signs: Pointer,
    levels: Pointer,
    verdicts: Pointer,
    maps: Pointer,
    firsts: Pointer,
    n: Integer,
    lam_count: Integer,
    round: Integer,
    PHASE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Each block leaves its whole map in ``maps``, and then its first verdict in ``firsts``."""
    count = tl.cdiv(n, BLOCK)
    index = (tl.program_id(0) // count).to(tl.int64)
    block = (tl.program_id(0) % count).to(tl.int64)
    row = row_of(
        index,
        y,
        lam,
        tl.load(low + index),
        tl.load(high + index),
        signs,
        levels,
        verdicts,
        n,
        lam_count,
    )
    maps += 3 * index * count
    firsts += index * count
    place = tl.arange(0, BLOCK)
    if PHASE == 0:
        shift, least, most = _maps(row, weights, block * BLOCK + place)
        tl.store(maps + 3 * block, _last(shift))
        tl.store(maps + 3 * block + 1, _last(least))
        tl.store(maps + 3 * block + 2, _last(most))
    elif PHASE == 1:
        entering = tl.load(maps + 3 * (block - 1), block > 0, 0)
        verdict, _advantage = _decide(row, weights, block * BLOCK + place, entering)
        first = tl.min(tl.where(verdict == UNDECIDED, 4 * BLOCK, 4 * place + verdict)) % 4
        tl.store(firsts + block, first.to(tl.int8))
    else:
        beyond = tl.load(firsts + block + 1, block + 1 < count, 0).to(tl.int32)
        _halve(row, block * BLOCK, beyond, _step(round), BLOCK)
