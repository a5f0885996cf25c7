"""`portable.penalise` and its gradient, in one pass over tiles.

A window's norm is its energy over that norm. So the sum of the norms is that of each place's energy
times the inverse norms spread onto it, and no program has to own the windows beyond the field.
Each tile is divided by its own largest entry, so that no square overflows.
"""

import triton
import triton.language as tl
from torch import Tensor

from ..._terms.fields import absent, empty
from ..._terms.penalty import Penalty
from .. import portable
from ..geometry import Geometry
from ..portable.gradients import fold_weight_map
from .groups import Lam, collect, from_last_place, sign, spread, summed, weight_at
from .launch import Block, Blocks, Grid, Integer, Pointer
from .tiles import (
    Reach,
    Tile,
    Tiling,
    add_to_sum,
    along_differences,
    difference,
    load,
    locate,
    store,
    tiling,
    total,
    transposed,
)


def penalise(x: Tensor, penalty: Penalty, smoothing: Tensor | None, axes: int) -> Tensor:
    tiles = _tiling(x, penalty, axes)
    if tiles is None:
        return portable.penalise(x, penalty, smoothing, axes)
    return _value(tiles, x, penalty, smoothing)


def penalise_with_gradients(
    x: Tensor, penalty: Penalty, smoothing: Tensor | None, axes: int, for_map: bool
) -> tuple[Tensor, Tensor, Tensor]:
    tiles = _tiling(x, penalty, axes)
    if tiles is None:
        return portable.penalise_with_gradients(x, penalty, smoothing, axes, for_map)
    d_x = empty(x)
    if penalty.weight_map is None or not for_map:
        return _value(tiles, x, penalty, smoothing, d_x=d_x), d_x, absent(x)
    d_weight_map = x.new_empty(len(x), tiles.form.components.value, *x.shape[2:])
    value = _value(tiles, x, penalty, smoothing, d_x=d_x, d_weight_map=d_weight_map)
    return value, d_x, fold_weight_map(d_weight_map, penalty.weight_map)


def _tiling(x: Tensor, penalty: Penalty, axes: int) -> Tiling | None:
    pairs = zip(penalty.windows.size, along_differences(axes), strict=True)
    reach = Reach(tuple(k - 1 + cells for k, cells in pairs))
    return tiling(Geometry.of_image(x, penalty, axes), x.dtype, reach)


def _value(
    tiles: Tiling, x: Tensor, penalty: Penalty, smoothing: Tensor | None, **gradients: Tensor
) -> Tensor:
    values = tiles.sums(x, fresh=True)
    tiles.launch(
        _penalise,
        x.shape[0],
        crowded=tiles.light,
        x=x,
        lam=Lam.of(penalty),
        smoothing=smoothing,
        values=values,
        UNIFORM=smoothing is None or smoothing.numel() == x.shape[0],
        SEPARABLE=penalty.separable and smoothing is None,
        **gradients,
    )
    return summed(values)


@triton.jit
def _entry(
    x: Pointer, lam: Lam, tile: Tile, PART: tl.constexpr, channel: Integer, FORM: tl.constexpr
) -> tuple[Block, Block]:
    """One component, which is zero where it is not penalised, and its weight."""
    v = load(x, tile, channel, FORM.channels)
    if FORM.axes > 0:
        v = difference(v, PART, FORM)
    return tl.where(tile.inside[PART], v, 0), weight_at(lam, tile, PART, channel, FORM)


@triton.jit
def _largest(x: Pointer, lam: Lam, tile: Tile, FORM: tl.constexpr) -> Block:
    """Of the weighted entries, or one if they are all zero."""
    sizes = tl.zeros([FORM.cells], x.dtype.element_ty)
    for channel in range(FORM.channels):
        for part in tl.static_range(FORM.parts):
            v, weight = _entry(x, lam, tile, part, channel, FORM)
            sizes = tl.maximum(sizes, tl.abs(weight * v))
    largest = tl.max(sizes)
    return tl.where(largest > 0, largest, 1)


@triton.jit
def _inverse(x: Block) -> Block:
    return tl.where(x == 0, 0, 1 / x)


@triton.jit
def _penalise(
    x: Pointer,
    lam: Lam,
    smoothing: Pointer,
    values: Pointer,
    d_x: Pointer,
    d_weight_map: Pointer,
    grid: Grid,
    UNIFORM: tl.constexpr,
    SEPARABLE: tl.constexpr,
    FORM: tl.constexpr,
) -> None:
    tile = locate(grid, FORM)
    strength = tl.load(lam.strength + tile.sample)
    shares = tl.zeros([FORM.cells], strength.dtype)
    pressures: Blocks = ()
    scale = 1 if SEPARABLE else _largest(x, lam, tile, FORM)
    for first in tl.static_range(0, 0 if SEPARABLE else FORM.parts, FORM.parts_in_set):
        energy = tl.zeros_like(shares)
        for channel in range(FORM.channels):
            for part in tl.static_range(first, first + FORM.parts_in_set):
                v, weight = _entry(x, lam, tile, part, channel, FORM)
                energy += (weight * v / scale) * (weight * v / scale)
        if smoothing is None:
            s = 0
        elif UNIFORM:
            s = tl.load(smoothing + tile.sample) / scale
        else:
            index = (tile.sample * FORM.parts + first) // FORM.parts_in_set
            s = from_last_place(tl.load(smoothing + index * tile.windows + tile.window), FORM)
            s /= scale
        norms = tl.sqrt(collect(energy, lam, tile, FORM) + s * s)
        pressures += (spread(_inverse(norms), lam, tile, FORM),)
        shares += energy * spread(
            _inverse(norms + s if smoothing is not None else norms), lam, tile, FORM
        )

    for channel in range(FORM.channels):
        slopes = tl.zeros_like(shares)
        for part in tl.static_range(FORM.parts):
            v, weight = _entry(x, lam, tile, part, channel, FORM)
            if SEPARABLE:
                shares += weight * tl.abs(v)
                slope = strength * sign(v)
            else:
                slope = strength * (weight * v / scale * pressures[part // FORM.parts_in_set])
            store(d_weight_map, tile, part * FORM.channels + channel, FORM.components, v * slope)
            slopes += transposed(weight * slope, part, FORM) if FORM.axes > 0 else weight * slope
        store(d_x, tile, channel, FORM.channels, slopes)
    add_to_sum(values, scale * (strength * total(shares, tile)), FRESH=True)
