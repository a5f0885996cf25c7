"""The passes of `portable.fields` with which a run of ADMM begins, on tiles."""

import triton
import triton.language as tl
from torch import Tensor

from ..._terms.fields import empty
from ..._terms.normalisation import Normalisation
from ..._terms.operands import Split
from ..._terms.splitting import count_axes
from ..geometry import Geometry
from .launch import Block, Grid, Integer, Pointer
from .tiles import (
    Reach,
    Tile,
    Tiling,
    along_differences,
    difference,
    entered,
    flat_tiling,
    load,
    locate,
    store,
    tiling,
    transposed,
)


def enter(y: Tensor, entry: Normalisation | None, factor: Tensor | None = None) -> Tensor:
    if entry is None and factor is None:
        return y.contiguous()
    out = empty(y)
    flat_tiling(y).launch(_enter, len(y), y=y, entry=entry, factor=factor, out=out)
    return out


def outliers(
    y: Tensor, entry: Normalisation | None, limit: Tensor, onto: Tensor | None, axes: int
) -> tuple[Tensor, Tensor]:
    v, side = y.new_empty(len(y), axes * y.shape[1], *y.shape[2:]), empty(y)
    fields = {"y": y, "entry": entry, "limit": limit, "onto": onto, "v": v, "side": side}
    _tiling(y, axes).launch(_outliers, len(y), **fields)
    return v, side


def outliers_backward(d_side: Tensor, d_split: Split, v: Tensor) -> Tensor:
    d_y, tiles = empty(d_side), _tiling(d_side, count_axes(v, d_side))
    tiles.launch(_outliers_backward, len(v), d_side=d_side, d_split=d_split, v=v, d_y=d_y)
    return d_y


def _tiling(image: Tensor, axes: int) -> Tiling:
    geometry = Geometry.of_differences(axes * image.shape[1], tuple(image.shape[2:]), axes)
    tiles = tiling(geometry, image.dtype, Reach(along_differences(axes)), most_cells=1024)
    assert tiles is not None
    return tiles


@triton.jit
def split_outliers(
    data: Block, limit: Block, split: Split, tile: Tile, channel: Integer, FORM: tl.constexpr
) -> Block:
    """Store a channel's differences beyond the ``limit`` in both parts, and return their ``Dᵀ``."""
    side = tl.zeros_like(data)
    for part in tl.static_range(FORM.axes):
        v = difference(data, part, FORM)
        v -= tl.minimum(tl.maximum(v, -limit), limit)
        store(split.target, tile, part * FORM.channels + channel, FORM.components, v)
        store(split.v, tile, part * FORM.channels + channel, FORM.components, v)
        side += transposed(v, part, FORM)
    return side


@triton.jit
def through_outliers(
    d_side: Block, d_split: Split, v: Pointer, tile: Tile, channel: Integer, FORM: tl.constexpr
) -> Block:
    """The gradient for a channel of the data. Only the differences that are outliers pass any."""
    d_data = tl.zeros_like(d_side)
    for part in tl.static_range(FORM.axes):
        k = part * FORM.channels + channel
        d_v = load(d_split.target, tile, k, FORM.components) + difference(d_side, part, FORM)
        d_v += load(d_split.v, tile, k, FORM.components)
        d_data += transposed(tl.where(load(v, tile, k, FORM.components) == 0, 0, d_v), part, FORM)
    return d_data


@triton.jit
def _enter(
    y: Pointer,
    entry: Normalisation,
    factor: Pointer,
    out: Pointer,
    grid: Grid,
    FORM: tl.constexpr,
) -> None:
    tile = locate(grid, FORM)
    for channel in range(FORM.channels):
        value = entered(y, entry, tile, channel, FORM)
        if factor is not None:
            value *= tl.load(factor + tile.sample)
        store(out, tile, channel, FORM.channels, value)


@triton.jit
def _outliers(
    y: Pointer,
    entry: Normalisation,
    limit: Pointer,
    onto: Pointer,
    v: Pointer,
    side: Pointer,
    grid: Grid,
    FORM: tl.constexpr,
) -> None:
    tile = locate(grid, FORM)
    for channel in range(FORM.channels):
        data = entered(y, entry, tile, channel, FORM)
        sums = split_outliers(data, tl.load(limit + tile.sample), Split(v, v), tile, channel, FORM)
        if onto is not None:
            sums += load(onto, tile, channel, FORM.channels)
        store(side, tile, channel, FORM.channels, sums)


@triton.jit
def _outliers_backward(
    d_side: Pointer, d_split: Split, v: Pointer, d_y: Pointer, grid: Grid, FORM: tl.constexpr
) -> None:
    tile = locate(grid, FORM)
    for channel in range(FORM.channels):
        grad = load(d_side, tile, channel, FORM.channels)
        store(
            d_y,
            tile,
            channel,
            FORM.channels,
            through_outliers(grad, d_split, v, tile, channel, FORM),
        )
