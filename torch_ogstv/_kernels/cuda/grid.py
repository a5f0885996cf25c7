"""Indexing a contiguous field ``(B, J, Z, H, W)`` from inside a kernel.

A program handles a block of consecutive places in one *set*: the components of one sample that
share their norms. Neighbouring threads have neighbouring places, and every offset is 64-bit.
"""

import functools
import math
from typing import NamedTuple

import triton
import triton.language as tl

from ..geometry import Geometry
from .launch import BLOCK, Block, Integer, Pointer, blocks


class Layout(NamedTuple):
    """What the host says of a field. `grid_of` reads it.

    Triton compiles a kernel anew for integers that are one, or a multiple of 16, and no option
    reaches inside a tuple. So each size ``n`` travels as ``2n + 3``. The rest are constants.
    """

    depth: int
    height: int
    width: int
    ez: int  # the penalised extent
    ey: int
    ex: int
    kz: tl.constexpr  # the size of a window
    ky: tl.constexpr
    kx: tl.constexpr
    sets: tl.constexpr  # in one sample
    coupled: tl.constexpr  # in one set
    channels: tl.constexpr  # components for each axis
    axes: tl.constexpr  # along which the components are differences; 0 if they are not
    weight_maps: tl.constexpr  # channels of the weight map
    open: tl.constexpr  # 1 if the boundary is free, 0 if it is circular

    @staticmethod
    def of(geometry: Geometry) -> "Layout":
        sizes = (2 * n + 3 for n in (*geometry.shape, *geometry.extent))
        constants = (
            *geometry.size,
            geometry.components // geometry.coupled,
            geometry.coupled,
            geometry.components // max(geometry.axes, 1),
            geometry.axes,
            max(geometry.weight_maps, 1),
            int(not geometry.circular),
        )
        return Layout._make([*sizes, *map(tl.constexpr, constants)])


class Launches(NamedTuple):
    """What the host needs to count the programs."""

    layout: Layout
    sets: int  # in one sample
    volume: int
    windows: int  # in one set

    @staticmethod
    @functools.lru_cache(256)
    def of(geometry: Geometry) -> "Launches":
        windows = math.prod(n + k - 1 for n, k in zip(geometry.shape, geometry.size, strict=True))
        sets = geometry.components // geometry.coupled
        return Launches(Layout.of(geometry), sets, math.prod(geometry.shape), windows)

    @property
    def programs(self) -> int:
        """For each sample."""
        return self.sets * blocks(self.volume, BLOCK)


class Grid(NamedTuple):
    """A `Layout` inside a kernel."""

    depth: Integer
    height: Integer
    width: Integer
    volume: Integer
    windows: Integer  # in one set
    ez: Integer
    ey: Integer
    ex: Integer
    kz: Integer
    ky: Integer
    kx: Integer
    sets: Integer
    coupled: Integer
    channels: Integer
    axes: Integer
    weight_maps: Integer
    open: Integer


class Site(NamedTuple):
    """A block of places, or of windows."""

    set: Block  # counted over the whole batch
    place: Block  # the flat index within a component
    z: Block
    y: Block
    x: Block


class Component(NamedTuple):
    """The offsets of a site in one component of its set, and the axis of its differences."""

    field: Block
    image: Block
    weight_map: Block
    axis: Block


@triton.jit
def grid_of(layout: Layout) -> Grid:
    depth = layout.depth // 2 - 1
    height = layout.height // 2 - 1
    width = layout.width // 2 - 1
    planes = tl.cast(depth + layout.kz - 1, tl.int64)
    return Grid(
        depth,
        height,
        width,
        tl.cast(depth, tl.int64) * height * width,
        planes * (height + layout.ky - 1) * (width + layout.kx - 1),
        layout.ez // 2 - 1,
        layout.ey // 2 - 1,
        layout.ex // 2 - 1,
        layout.kz,
        layout.ky,
        layout.kx,
        layout.sets,
        layout.coupled,
        layout.channels,
        layout.axes,
        layout.weight_maps,
        layout.open,
    )


@triton.jit
def _locate(
    count: Integer, height: Integer, width: Integer, BLOCK: tl.constexpr
) -> tuple[Site, Block]:
    program = tl.program_id(0).to(tl.int64)
    per_set = (count + BLOCK - 1) // BLOCK
    place = program % per_set * BLOCK + tl.arange(0, BLOCK)
    line = place // width
    site = Site(program // per_set, place, line // height, line % height, place % width)
    return site, place < count


@triton.jit
def locate(grid: Grid, BLOCK: tl.constexpr) -> tuple[Site, Block]:
    """This program's places, and which of them exist."""
    return _locate(grid.volume, grid.height, grid.width, BLOCK)


@triton.jit
def locate_windows(grid: Grid, BLOCK: tl.constexpr) -> tuple[Site, Block]:
    """This program's windows, and which of them exist."""
    return _locate(grid.windows, grid.height + grid.ky - 1, grid.width + grid.kx - 1, BLOCK)


@triton.jit
def sample_of(grid: Grid, site: Site) -> Block:
    return site.set // grid.sets


@triton.jit
def component_at(grid: Grid, site: Site, index: Integer) -> Component:
    sample = sample_of(grid, site)
    component = site.set % grid.sets * grid.coupled + index
    channel = component % grid.channels
    return Component(
        (site.set * grid.coupled + index) * grid.volume + site.place,
        (sample * grid.channels + channel) * grid.volume + site.place,
        (sample * grid.weight_maps + component % grid.weight_maps) * grid.volume + site.place,
        component // grid.channels + 3 - grid.axes,
    )


@triton.jit
def penalised(grid: Grid, site: Site, component: Component, live: Block) -> Block:
    live &= site.z < grid.ez - tl.where(component.axis == 0, grid.open, 0)
    live &= site.y < grid.ey - tl.where(component.axis == 1, grid.open, 0)
    live &= site.x < grid.ex - tl.where(component.axis == 2, grid.open, 0)
    return live


@triton.jit
def weight_map_at(weight_map: Pointer, component: Component, inside: Block) -> Block:
    """The weight map of ``lam``: one if there is none, and zero where nothing is penalised."""
    return (
        inside.to(tl.float32)
        if weight_map is None
        else tl.load(weight_map + component.weight_map, inside, 0)
    )


@triton.jit
def _along(axis: Block, z: Block, y: Block, x: Block) -> Block:
    return tl.where(axis == 0, z, tl.where(axis == 1, y, x))


@triton.jit
def neighbour(grid: Grid, axis: Block, site: Site, STEP: tl.constexpr) -> Block:
    """The offset to the next or the previous place along an axis, around the edge."""
    zero = tl.zeros_like(site.z)
    n = _along(axis, zero + grid.depth, zero + grid.height, zero + grid.width)
    stride = _along(axis, (zero + grid.height) * grid.width, zero + grid.width, zero + 1)
    edge = n - 1 if STEP == 1 else zero
    wraps = _along(axis, site.z, site.y, site.x) == edge
    return tl.where(wraps, 1 - n, 1) * STEP * stride


@triton.jit
def behind(grid: Grid, axis: Integer, site: Site) -> Site:
    """The previous places along an axis, around the edge."""
    z = tl.where(axis == 0, tl.where(site.z == 0, grid.depth, site.z) - 1, site.z)
    y = tl.where(axis == 1, tl.where(site.y == 0, grid.height, site.y) - 1, site.y)
    x = tl.where(axis == 2, tl.where(site.x == 0, grid.width, site.x) - 1, site.x)
    return Site(site.set, (z * grid.height + y) * grid.width + x, z, y, x)


@triton.jit
def difference(image: Pointer, grid: Grid, site: Site, component: Component, live: Block) -> Block:
    at = image + component.image
    return tl.load(at + neighbour(grid, component.axis, site, 1), live, 0) - tl.load(at, live, 0)


@triton.jit
def count_taps(grid: Grid) -> Integer:
    return grid.kz * grid.ky * grid.kx


@triton.jit
def _within_window(grid: Grid, tap: Integer) -> tuple[Integer, Integer, Integer]:
    """How far a tap is from the window's last, along each axis."""
    tap = tl.cast(tap, tl.int32)  # The interpreter's own integers take no remainder by a constant.
    line = tap // grid.kx
    return (
        grid.kz - 1 - line // grid.ky,
        grid.ky - 1 - line % grid.ky,
        grid.kx - 1 - tap % grid.kx,
    )


@triton.jit
def site_under(grid: Grid, window: Site, tap: Integer, live: Block) -> tuple[Site, Block]:
    """The place under a tap of each window, and whether it is in the field."""
    dz, dy, dx = _within_window(grid, tap)
    z = window.z - dz
    y = window.y - dy
    x = window.x - dx
    if grid.open == 0:
        # Triton's remainder keeps the sign, so whole turns are added first.
        z = (z + grid.kz * grid.depth) % grid.depth
        y = (y + grid.ky * grid.height) % grid.height
        x = (x + grid.kx * grid.width) % grid.width
    live &= (z >= 0) & (z < grid.depth) & (y >= 0) & (y < grid.height) & (x >= 0) & (x < grid.width)
    return Site(window.set, (z * grid.height + y) * grid.width + x, z, y, x), live


@triton.jit
def window_over(grid: Grid, site: Site, tap: Integer) -> Block:
    """The offset of the window that has each place under this tap."""
    dz, dy, dx = _within_window(grid, tap)
    line = (site.z + dz) * (grid.height + grid.ky - 1) + site.y + dy
    return site.set * grid.windows + line * (grid.width + grid.kx - 1) + site.x + dx


@triton.jit
def weigh(value: Block, weights: Pointer, grid: Grid, site: Site, tap: Integer) -> Block:
    if weights is not None:
        value *= tl.load(weights + sample_of(grid, site) * count_taps(grid) + tap)
    return value


@triton.jit
def spread(windows: Pointer, weights: Pointer, grid: Grid, site: Site, live: Block) -> Block:
    """For each place, the weighted sum over the windows that hold it."""
    sums = tl.zeros(live.shape, windows.dtype.element_ty)
    for tap in range(count_taps(grid)):
        value = tl.load(windows + window_over(grid, site, tap), live, 0)
        sums += weigh(value, weights, grid, site, tap)
    return sums
