"""The passes of `portable.fields`. A program takes a block of places in one channel."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ..._terms.fields import empty
from ..._terms.normalisation import Normalisation
from ..._terms.operands import Split
from ..._terms.splitting import count_axes
from ..fused import Geometry
from .grid import Grid, Launches, Layout, Site, grid_of, locate, neighbour
from .launch import BLOCK, Block, Integer, Pointer, blocks, launch


def enter(y: Tensor, entry: Normalisation | None, factor: Tensor | None = None) -> Tensor:
    if entry is None and factor is None:
        return y.contiguous()
    out = empty(y)
    _launch(_enter, y, 1, y=y, **_units(entry), factor=factor, out=out)
    return out


def differenced(x: Tensor, axes: int, factor: float, onto: Tensor | None) -> Tensor:
    v = x.new_empty(len(x), axes * x.shape[1], *x.shape[2:])
    _launch(_differenced, x, axes, x=x, onto=onto, v=v, FACTOR=factor)
    return v


def outliers(
    y: Tensor, entry: Normalisation | None, limit: Tensor, onto: Tensor | None, axes: int
) -> tuple[Tensor, Tensor]:
    v, side = y.new_empty(len(y), axes * y.shape[1], *y.shape[2:]), empty(y)
    _launch(_outliers, y, axes, y=y, **_units(entry), limit=limit, onto=onto, v=v, side=side)
    return v, side


def outliers_backward(d_side: Tensor, d_split: Split, v: Tensor) -> Tensor:
    d_y, fields = empty(d_side), {"d_target": d_split.target, "d_v": d_split.v, "v": v}
    _launch(_outliers_backward, d_side, count_axes(v, d_side), d_side=d_side, d_y=d_y, **fields)
    return d_y


def _units(entry: Normalisation | None) -> dict[str, Tensor | None]:
    return dict.fromkeys(Normalisation._fields) if entry is None else entry._asdict()


def _launch(kernel: Any, image: Tensor, axes: int, **arguments: Any) -> None:
    batch, channels, *space = image.shape
    grid = Launches.of(Geometry.of_differences(axes * channels, tuple(space), axes))
    programs = batch * channels * blocks(grid.volume, BLOCK)
    launch(kernel, programs, layout=grid.layout, BLOCK=BLOCK, **arguments)


@triton.jit
def _component(grid: Grid, site: Site, index: Integer) -> Block:
    """The offsets of the places in their differences along one axis."""
    sample, channel = site.set // grid.channels, site.set % grid.channels
    return ((sample * grid.axes + index) * grid.channels + channel) * grid.volume + site.place


@triton.jit
def _normalised(value: Block, offset: Pointer, scale: Pointer, grid: Grid, site: Site) -> Block:
    if offset is not None:
        value -= tl.load(offset + site.set)
    if scale is not None:
        value /= tl.load(scale + site.set // grid.channels)
    return value


@triton.jit
def _enter(
    y: Pointer,
    offset: Pointer,
    scale: Pointer,
    factor: Pointer,
    out: Pointer,
    layout: Layout,
    BLOCK: tl.constexpr,
) -> None:
    grid = grid_of(layout)
    site, live = locate(grid, BLOCK)
    at = site.set * grid.volume + site.place
    value = _normalised(tl.load(y + at, live, 0), offset, scale, grid, site)
    if factor is not None:
        value *= tl.load(factor + site.set // grid.channels)
    tl.store(out + at, value, live)


@triton.jit
def _differenced(
    x: Pointer, onto: Pointer, v: Pointer, layout: Layout, FACTOR: tl.constexpr, BLOCK: tl.constexpr
) -> None:
    grid = grid_of(layout)
    site, live = locate(grid, BLOCK)
    at = x + site.set * grid.volume + site.place
    for index in range(grid.axes):
        ahead = neighbour(grid, index + 3 - grid.axes, site, 1)
        value = FACTOR * (tl.load(at + ahead, live, 0) - tl.load(at, live, 0))
        if onto is not None:
            value += tl.load(onto + _component(grid, site, index), live, 0)
        tl.store(v + _component(grid, site, index), value, live)


@triton.jit
def _beyond(difference: Block, limit: Block) -> Block:
    return difference - tl.minimum(tl.maximum(difference, -limit), limit)


@triton.jit
def _outliers(
    y: Pointer,
    offset: Pointer,
    scale: Pointer,
    limit: Pointer,
    onto: Pointer,
    v: Pointer,
    side: Pointer,
    layout: Layout,
    BLOCK: tl.constexpr,
) -> None:
    grid = grid_of(layout)
    site, live = locate(grid, BLOCK)
    at = site.set * grid.volume + site.place
    bound = tl.load(limit + site.set // grid.channels)
    here = _normalised(tl.load(y + at, live, 0), offset, scale, grid, site)
    sums = tl.zeros_like(here) if onto is None else tl.load(onto + at, live, 0)
    for index in range(grid.axes):
        axis = index + 3 - grid.axes
        ahead = tl.load(y + at + neighbour(grid, axis, site, 1), live, 0)
        behind = tl.load(y + at + neighbour(grid, axis, site, -1), live, 0)
        own = _beyond(_normalised(ahead, offset, scale, grid, site) - here, bound)
        sums += _beyond(here - _normalised(behind, offset, scale, grid, site), bound) - own
        tl.store(v + _component(grid, site, index), own, live)
    tl.store(side + at, sums, live)


@triton.jit
def _passed(
    d_target: Pointer, d_v: Pointer, v: Pointer, at: Block, by_side: Block, live: Block
) -> Block:
    """The gradient for a difference, which is zero unless that is an outlier."""
    outlier = live & (tl.load(v + at, live, 0) != 0)
    grad = tl.load(d_target + at, outlier, 0) + tl.load(d_v + at, outlier, 0)
    return tl.where(outlier, grad + by_side, 0)


@triton.jit
def _outliers_backward(
    d_side: Pointer,
    d_target: Pointer,
    d_v: Pointer,
    v: Pointer,
    d_y: Pointer,
    layout: Layout,
    BLOCK: tl.constexpr,
) -> None:
    grid = grid_of(layout)
    site, live = locate(grid, BLOCK)
    at = site.set * grid.volume + site.place
    here = tl.load(d_side + at, live, 0)
    sums = tl.zeros_like(here)
    for index in range(grid.axes):
        ahead = neighbour(grid, index + 3 - grid.axes, site, 1)
        behind = neighbour(grid, index + 3 - grid.axes, site, -1)
        own = _component(grid, site, index)
        earlier = here - tl.load(d_side + at + behind, live, 0)
        sums += _passed(d_target, d_v, v, own + behind, earlier, live)
        sums -= _passed(d_target, d_v, v, own, tl.load(d_side + at + ahead, live, 0) - here, live)
    tl.store(d_y + at, sums, live)
