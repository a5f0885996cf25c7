"""Indexing a field ``(B, J, Z, H, W)`` from inside a kernel.

A program handles a block of consecutive places in one *set*: the components of one sample that
share their norms. Neighbouring threads have neighbouring places, and every offset is 64-bit.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from .launch import Block, Integer, Pointer


class Grid(NamedTuple):
    depth: int
    height: int
    width: int
    volume: int
    kz: int  # the size of a window
    ky: int
    kx: int
    windows: int  # in one set
    ez: int  # the penalised extent
    ey: int
    ex: int
    sets: int  # in one sample
    members: int  # in one set
    channels: int  # components for each axis
    axes: int  # along which the components are differences; 0 if they are not
    profiles: int  # channels of the profile
    open: int  # 1 if the boundary is free, 0 if it is circular


@triton.jit
def locate(
    count: Integer, height: Integer, width: Integer, BLOCK: tl.constexpr
) -> tuple[Block, ...]:
    """This program's set, its places among ``count``, which exist, and their coordinates."""
    program, per_set = tl.program_id(0).to(tl.int64), (count + BLOCK - 1) // BLOCK
    place = program % per_set * BLOCK + tl.arange(0, BLOCK)
    line = place // width
    return program // per_set, place, place < count, (line // height, line % height, place % width)


@triton.jit
def offsets(grid: Grid, group: Block, member: Integer) -> tuple[Block, ...]:
    """Where a member starts in a field, in an image and in the profile, and its axis."""
    sample, component = group // grid.sets, group % grid.sets * grid.members + member
    channel = component % grid.channels
    return (
        (group * grid.members + member) * grid.volume,
        (sample * grid.channels + channel) * grid.volume,
        (sample * grid.profiles + channel % grid.profiles) * grid.volume,
        component // grid.channels + 3 - grid.axes,
    )


@triton.jit
def profile_at(
    profile: Pointer,
    grid: Grid,
    group: Block,
    member: Integer,
    place: Block,
    where: Block,
    live: Block,
) -> Block:
    """The profile of ``lam``: one if there is none, and zero where nothing is penalised."""
    _, _, start, axis = offsets(grid, group, member)
    live &= where[0] < grid.ez - tl.where(axis == 0, grid.open, 0)
    live &= where[1] < grid.ey - tl.where(axis == 1, grid.open, 0)
    live &= where[2] < grid.ex - tl.where(axis == 2, grid.open, 0)
    scale = live.to(tl.float32) if profile is None else tl.load(profile + start + place, live, 0)
    return scale, live


@triton.jit
def neighbour(grid: Grid, axis: Block, where: Block, STEP: tl.constexpr) -> Block:
    """The offset to the next or the previous place along an axis, around the edge."""
    zero = tl.zeros_like(where[0])
    coordinate = tl.where(axis == 0, where[0], tl.where(axis == 1, where[1], where[2]))
    n = tl.where(
        axis == 0, zero + grid.depth, tl.where(axis == 1, zero + grid.height, zero + grid.width)
    )
    stride = tl.where(
        axis == 0, (zero + grid.height) * grid.width, tl.where(axis == 1, zero + grid.width, 1)
    )
    return tl.where(coordinate == (n - 1 if STEP == 1 else zero), 1 - n, 1) * STEP * stride


@triton.jit
def difference(
    image: Pointer,
    grid: Grid,
    group: Block,
    member: Integer,
    place: Block,
    where: Block,
    live: Block,
) -> Block:
    _, start, _, axis = offsets(grid, group, member)
    at = image + start + place
    return tl.load(at + neighbour(grid, axis, where, 1), live, 0) - tl.load(at, live, 0)


@triton.jit
def sample_under(grid: Grid, window: Block, tap: Integer, live: Block) -> tuple[Block, ...]:
    """The place under a tap of each window, its coordinates, and whether it is in the field."""
    z = window[0] + tap // (grid.ky * grid.kx) - (grid.kz - 1)
    y = window[1] + tap // grid.kx % grid.ky - (grid.ky - 1)
    x = window[2] + tap % grid.kx - (grid.kx - 1)
    if grid.open == 0:
        # Triton's remainder keeps the sign, so whole turns are added first.
        z = (z + grid.kz * grid.depth) % grid.depth
        y = (y + grid.ky * grid.height) % grid.height
        x = (x + grid.kx * grid.width) % grid.width
    live &= (z >= 0) & (z < grid.depth) & (y >= 0) & (y < grid.height) & (x >= 0) & (x < grid.width)
    return (z * grid.height + y) * grid.width + x, (z, y, x), live


@triton.jit
def window_over(grid: Grid, group: Block, where: Block, tap: Integer) -> Block:
    """The offset of the window that has each place under this tap."""
    z = where[0] + (grid.kz - 1) - tap // (grid.ky * grid.kx)
    y = where[1] + (grid.ky - 1) - tap // grid.kx % grid.ky
    x = where[2] + (grid.kx - 1) - tap % grid.kx
    return (
        group * grid.windows
        + (z * (grid.height + grid.ky - 1) + y) * (grid.width + grid.kx - 1)
        + x
    )


@triton.jit
def weigh(value: Block, weights: Pointer, grid: Grid, group: Block, tap: Integer) -> Block:
    if weights is not None:
        value *= tl.load(weights + group // grid.sets * grid.kz * grid.ky * grid.kx + tap)
    return value


@triton.jit
def spread(
    windows: Pointer, weights: Pointer, grid: Grid, group: Block, where: Block, live: Block
) -> Block:
    """For each place, the weighted sum over the windows that hold it."""
    sums = tl.zeros(live.shape, windows.dtype.element_ty)
    for tap in range(grid.kz * grid.ky * grid.kx):
        sums += weigh(
            tl.load(windows + window_over(grid, group, where, tap), live, 0),
            weights,
            grid,
            group,
            tap,
        )
    return sums
