"""The passes of `portable.second_order`, on tiles."""

import functools
from dataclasses import dataclass
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ..._terms.fields import absent, empty
from ..._terms.operands import Inside, Split
from ..._terms.penalty import Penalty
from ..._terms.stencils import STENCILS
from ..._terms.strain import AXES, COMPONENTS
from ..geometry import Geometry
from .groups import Lam, inverse_root
from .launch import Block, Grid, Integer, Pointer
from .tiles import (
    Reach,
    Tile,
    Tiling,
    add_to,
    add_to_sum,
    load,
    locate,
    moved,
    store,
    tiling,
    total,
)

_AXES, _COMPONENTS = tl.constexpr(AXES), tl.constexpr(COMPONENTS)


def stencil(field: Tensor, onto: Tensor | None, scale: Tensor | None, name: str) -> Tensor:
    table = STENCILS[name]
    channels = field.shape[1] // table.sources
    out = field.new_empty(len(field), channels * table.outputs, *field.shape[2:])
    fields = {"field": field, "onto": onto, "scale": scale, "out": out, "TABLE": _table(name)}
    sizes = {"SOURCES": table.sources, "OUTPUTS": table.outputs}
    _tiling(field, channels).launch(_stencil, len(field), **fields, **sizes)
    return out


def threshold(
    w: Tensor, scale: Tensor, split: Split, penalty: Penalty, inside: Inside, relaxation: float
) -> tuple[Tensor, Tensor]:
    new, (tiles, shared) = Split(*map(empty, split)), _shared(split.v, penalty, inside, relaxation)
    fields = {"w": w, "scale": scale, "split": split, "new": new, "TABLE": _table("E")}
    tiles.launch(_threshold, len(w), **fields, **shared)
    return new


def threshold_backward(
    d_target: Tensor, d_v: Tensor, v: Tensor, penalty: Penalty, inside: Inside, relaxation: float
) -> tuple[Tensor, ...]:
    tiles, shared = _shared(v, penalty, inside, relaxation)
    d_strain, d_old = empty(v), Split(empty(v), empty(v))
    d_lam = shared["lam"].zeros(tiles, set(Lam._fields), fresh=True)
    fields = {"v": v, "d_new": Split(d_target, d_v), "d_strain": d_strain, "d_old": d_old}
    tiles.launch(_threshold_backward, len(v), d_lam=d_lam, **fields, **shared)
    found = d_lam.totals()
    return d_strain, *d_old, found["strength"], found.get("weight_map", absent(v))


@dataclass(frozen=True, eq=False)
class _Table:
    """A stencil's differences, which Triton takes as one constant."""

    rows: tuple[tuple[Any, ...], ...]


@functools.cache
def _table(name: str) -> _Table:
    return _Table(tuple(tuple(map(tl.constexpr, each)) for each in STENCILS[name].differences))


def _tiling(field: Tensor, channels: int) -> Tiling:
    geometry = Geometry.of_differences(channels, tuple(field.shape[2:]), axes=0)
    tiles = tiling(geometry, field.dtype, Reach((0, 1, 1)), most_cells=1024)
    assert tiles is not None
    return tiles


def _shared(v: Tensor, penalty: Penalty, inside: Inside, relaxation: float) -> tuple[Tiling, Any]:
    sizes = {"height": v.shape[3], "width": v.shape[4], "RELAXATION": relaxation}
    shared = {"lam": Lam.of(penalty), "inside": inside, **sizes}
    return _tiling(v, v.shape[1] // COMPONENTS), shared


@triton.jit
def _mapped(
    field: Pointer,
    TABLE: tl.constexpr,
    OUTPUT: tl.constexpr,
    SOURCES: tl.constexpr,
    tile: Tile,
    channel: Integer,
    FORM: tl.constexpr,
) -> Block:
    """One part of a stencil's result. The rows of its ``TABLE`` are `stencils.Difference`."""
    sums = tl.zeros([FORM.cells], field.dtype.element_ty)
    for row in tl.static_range(len(TABLE.rows)):
        if TABLE.rows[row][0] == OUTPUT:
            source = TABLE.rows[row][1] * FORM.channels + channel
            x = load(field, tile, source, SOURCES * FORM.channels)
            cells = TABLE.rows[row][3] * FORM.strides[3 + TABLE.rows[row][2]]
            sums += TABLE.rows[row][4] * (moved(x, cells) - x)
    return sums


@triton.jit
def _stencil(
    field: Pointer,
    onto: Pointer,
    scale: Pointer,
    out: Pointer,
    TABLE: tl.constexpr,
    grid: Grid,
    SOURCES: tl.constexpr,
    OUTPUTS: tl.constexpr,
    FORM: tl.constexpr,
) -> None:
    tile = locate(grid, FORM)
    for channel in range(FORM.channels):
        for part in tl.static_range(OUTPUTS):
            value = _mapped(field, TABLE, part, SOURCES, tile, channel, FORM)
            if scale is not None:
                value *= tl.load(scale + tile.sample)
            if onto is not None:
                value += load(onto, tile, part * FORM.channels + channel, OUTPUTS * FORM.channels)
            store(out, tile, part * FORM.channels + channel, OUTPUTS * FORM.channels, value)


@triton.jit
def _penalised(
    inside: Inside, k: Integer, height: Integer, width: Integer, tile: Tile, FORM: tl.constexpr
) -> Block:
    component = tile.sample * _COMPONENTS * FORM.channels + k
    in_rows = tl.load(inside.rows + component * height + tile.place // width)
    return in_rows * tl.load(inside.columns + component * width + tile.place % width)


@triton.jit(do_not_specialize=["height", "width"])
def _threshold(
    w: Pointer,
    scale: Pointer,
    split: Split,
    new: Split,
    lam: Lam,
    inside: Inside,
    TABLE: tl.constexpr,
    height: Integer,
    width: Integer,
    grid: Grid,
    RELAXATION: tl.constexpr,
    FORM: tl.constexpr,
) -> None:
    """The first sweep over the components finds their norm, and the second shrinks them."""
    tile = locate(grid, FORM)
    count: tl.constexpr = _COMPONENTS * FORM.channels
    energy = tl.zeros([FORM.cells], w.dtype.element_ty)
    gain = tl.load(lam.strength + tile.sample) + energy
    for sweep in tl.static_range(2):
        for channel in range(FORM.channels):
            for part in tl.static_range(_COMPONENTS):
                k = part * FORM.channels + channel
                strain = tl.load(scale + tile.sample) * _mapped(
                    w, TABLE, part, _AXES, tile, channel, FORM
                )
                u = RELAXATION * strain + (2 - RELAXATION) * load(split.v, tile, k, count)
                u -= load(split.target, tile, k, count)
                masked = u * _penalised(inside, k, height, width, tile, FORM)
                if sweep == 0:
                    energy += masked * masked
                else:
                    v = u - masked * tl.where(gain > 1, 1, gain)
                    store(new.v, tile, k, count, v)
                    store(new.target, tile, k, count, 2 * v - u)
        gain *= inverse_root(energy + FORM.tiny)
        if lam.weight_map is not None:
            gain *= load(lam.weight_map, tile, 0, 1)


@triton.jit(do_not_specialize=["height", "width"])
def _threshold_backward(
    v: Pointer,
    d_new: Split,
    d_strain: Pointer,
    d_old: Split,
    lam: Lam,
    d_lam: Lam,
    inside: Inside,
    height: Integer,
    width: Integer,
    grid: Grid,
    RELAXATION: tl.constexpr,
    FORM: tl.constexpr,
) -> None:
    """See `portable.gradients.threshold_backward`."""
    tile = locate(grid, FORM)
    count: tl.constexpr = _COMPONENTS * FORM.channels
    energy = tl.zeros([FORM.cells], v.dtype.element_ty)
    along = energy
    for k in range(count):
        out = load(v, tile, k, count) * _penalised(inside, k, height, width, tile, FORM)
        energy += out * out
        along += out * (load(d_new.v, tile, k, count) + 2 * load(d_new.target, tile, k, count))
    inverse = inverse_root(energy + FORM.tiny)
    along *= inverse
    strength = tl.load(lam.strength + tile.sample)
    weight = 1 if lam.weight_map is None else load(lam.weight_map, tile, 0, 1)
    loss = (
        strength * weight / tl.where(strength * weight > 0, energy * inverse + strength * weight, 1)
    )
    for k in range(count):
        d_target = load(d_new.target, tile, k, count)
        d_out = load(d_new.v, tile, k, count) + 2 * d_target
        across = d_out - load(v, tile, k, count) * inverse * along
        d_u = d_out - loss * across * _penalised(inside, k, height, width, tile, FORM) - d_target
        store(d_strain, tile, k, count, RELAXATION * d_u)
        store(d_old.target, tile, k, count, -d_u)
        store(d_old.v, tile, k, count, (2 - RELAXATION) * d_u)
    add_to(d_lam.weight_map, tile, 0, 1, -strength * along)
    add_to_sum(d_lam.strength, -total(weight * along, tile), True)
