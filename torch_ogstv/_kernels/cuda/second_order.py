"""`portable.both_orders` and its gradient, each in one pass over tiles.

A first sweep over the channels finds the norms of both splits, and a second shrinks them. The five
parts are those of the first split and then those of the second.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ..._terms.bundles import map_tensors
from ..._terms.fields import absent, empty
from ..._terms.operands import SecondOrder, Split
from ..._terms.penalty import Penalty
from ..._terms.strain import MIXED
from ..geometry import Geometry
from ..portable.second_order import empty_parts
from .groups import inverse_root
from .launch import Block, Blocks, Grid, Integer, Pointer
from .sums import sums_of
from .tiles import (
    Reach,
    Tile,
    Tiling,
    add_to_sum,
    address,
    load,
    locate,
    moved,
    store,
    tiling,
    total,
)

_MIXED = tl.constexpr(MIXED)
_SIZES = ["pitch", "height", "width"]


def both_orders(
    x: Tensor,
    w: Tensor,
    bias: Tensor | None,
    first: Split,
    second: Split,
    penalty: Penalty,
    order: SecondOrder,
    relaxation: float,
) -> tuple[Tensor, ...]:
    sides, new = empty(second.v), map_tensors(empty, (first, second))
    tiles, shared = _shared(x, penalty, order, relaxation)
    fields = {
        "x": x,
        "w": w,
        "bias": bias,
        "old": _paired(first, second),
        "new": _paired(*new),
        "sides": sides,
    }
    tiles.launch(_step, len(x), **fields, **shared)
    return sides, *new[0], *new[1]


def both_orders_backward(
    d_sides: Tensor,
    d_first: Split,
    d_second: Split,
    v: Tensor,
    strain_v: Tensor,
    penalty: Penalty,
    order: SecondOrder,
    relaxation: float,
) -> tuple[Tensor, ...]:
    (d_x, d_w), d_old = empty_parts(d_sides), map_tensors(empty, (d_first, d_second))
    tiles, shared = _shared(d_x, penalty, order, relaxation)
    shares = tiles.sums(v, fresh=True), tiles.sums(v, fresh=True)
    d_map = None if penalty.weight_map is None else empty(penalty.weight_map)
    given = {"d_sides": d_sides, "d_new": _paired(d_first, d_second), "vs": (v, strain_v)}
    found = {
        "d_x": d_x,
        "d_w": d_w,
        "d_old": _paired(*d_old),
        "d_strengths": shares,
        "d_map": d_map,
    }
    tiles.launch(_step_backward, len(v), **given, **found, **shared)
    d_strengths = sums_of(first=shares[0], second=shares[1]).values()
    return d_x, d_w, *d_old[0], *d_old[1], *d_strengths, absent(v) if d_map is None else d_map


def _paired(first: Split, second: Split) -> Split:
    return Split._make(zip(first, second, strict=True))


def _shared(
    x: Tensor, penalty: Penalty, order: SecondOrder, relaxation: float
) -> tuple[Tiling, dict[str, Any]]:
    geometry = Geometry.of_differences(x.shape[1], tuple(x.shape[2:]), axes=0)
    tiles = tiling(geometry, x.dtype, Reach((0, 2, 2)), most_cells=1024)
    assert tiles is not None
    _, height, width = penalty.extent or x.shape[2:]
    return tiles, {
        "per_thread": 2,
        "strengths": (penalty.strength, order.second_strength),
        "weight_map": penalty.weight_map,
        "rho_ratio": order.rho_ratio,
        "pitch": x.shape[-1],
        "height": height,
        "width": width,
        "RELAXATION": relaxation,
    }


@triton.jit
def _inside(tile: Tile, pitch: Integer, height: Integer, width: Integer) -> Blocks:
    """Where each part is penalised."""
    i, j = tile.place // pitch, tile.place % pitch
    down, across = (i < height - 1) & (j < width), (i < height) & (j < width - 1)
    return down, across, down & (i > 0), across & (j > 0), down & across


@triton.jit
def _mapped(x: Block, down: Block, across: Block, mu: Block, FORM: tl.constexpr) -> Blocks:
    """``Dx − w`` and ``μ·Ew``."""
    line: tl.constexpr = FORM.strides[1]
    mixed = _MIXED * (moved(down, 1) - down + (moved(across, line) - across))
    vertical, horizontal = mu * (down - moved(down, -line)), mu * (across - moved(across, -1))
    return moved(x, line) - x - down, moved(x, 1) - x - across, vertical, horizontal, mu * mixed


@triton.jit
def _transposed(parts: Blocks, mu: Block, FORM: tl.constexpr) -> Blocks:
    line: tl.constexpr = FORM.strides[1]
    x = moved(parts[0], -line) - parts[0] + (moved(parts[1], -1) - parts[1])
    down = parts[2] - moved(parts[2], line) + _MIXED * (moved(parts[4], -1) - parts[4])
    across = parts[3] - moved(parts[3], 1) + _MIXED * (moved(parts[4], -line) - parts[4])
    return x, mu * down - parts[0], mu * across - parts[1]


@triton.jit
def _at(
    pair: Blocks, PART: tl.constexpr, tile: Tile, channel: Integer, FORM: tl.constexpr
) -> Pointer:
    """The cells of one of the five parts, in a pair of fields: one for each split."""
    if PART < 2:
        cells = address(pair[0], tile, PART * FORM.channels + channel, 2 * FORM.channels)
    else:
        cells = address(pair[1], tile, (PART - 2) * FORM.channels + channel, 3 * FORM.channels)
    return cells


@triton.jit(do_not_specialize=_SIZES)
def _step(
    x: Pointer,
    w: Pointer,
    bias: Pointer,
    old: Split,
    new: Split,
    sides: Pointer,
    strengths: Blocks,
    weight_map: Pointer,
    rho_ratio: Pointer,
    pitch: Integer,
    height: Integer,
    width: Integer,
    grid: Grid,
    RELAXATION: tl.constexpr,
    FORM: tl.constexpr,
) -> None:
    tile = locate(grid, FORM)
    inside = _inside(tile, pitch, height, width)
    weight = 1 if weight_map is None else load(weight_map, tile, 0, 1)
    first = tl.zeros([FORM.cells], x.dtype.element_ty)  # its energy, and then its loss
    second = first
    for sweep in tl.static_range(2):
        for channel in range(FORM.channels):
            down = load(w, tile, channel, 2 * FORM.channels)
            across = load(w, tile, FORM.channels + channel, 2 * FORM.channels)
            mapped = _mapped(load(x, tile, channel, FORM.channels), down, across, 1, FORM)
            targets: Blocks = ()
            for part in tl.static_range(5):
                u = RELAXATION * mapped[part]
                u += (2 - RELAXATION) * tl.load(_at(old.v, part, tile, channel, FORM))
                u -= tl.load(_at(old.target, part, tile, channel, FORM))
                masked = tl.where(inside[part], u, 0)
                if sweep == 1:
                    v = u - masked * (first if part < 2 else second)
                    tl.store(_at(new.v, part, tile, channel, FORM), v, tile.owned)
                    tl.store(_at(new.target, part, tile, channel, FORM), 2 * v - u, tile.owned)
                    targets += (2 * v - u,)
                elif part < 2:
                    first += masked * masked
                else:
                    second += masked * masked
            if sweep == 1:
                side, down, across = _transposed(targets, tl.load(rho_ratio + tile.sample), FORM)
                if bias is not None:
                    side += load(bias, tile, channel, FORM.channels)
                store(sides, tile, channel, 3 * FORM.channels, side)
                store(sides, tile, FORM.channels + channel, 3 * FORM.channels, down)
                store(sides, tile, 2 * FORM.channels + channel, 3 * FORM.channels, across)
        first = _loss(first, weight * tl.load(strengths[0] + tile.sample), FORM)
        second = _loss(second, weight * tl.load(strengths[1] + tile.sample), FORM)


@triton.jit
def _loss(energy: Block, radius: Block, FORM: tl.constexpr) -> Block:
    loss = radius * inverse_root(energy + FORM.tiny)
    return tl.where(loss > 1, 1, loss)


@triton.jit
def _seeds(
    d_sides: Pointer, d_new: Split, mu: Block, tile: Tile, channel: Integer, FORM: tl.constexpr
) -> tuple[Blocks, Blocks]:
    """For each part, the gradients for its new target and for its shrinkage's result."""
    d_down = load(d_sides, tile, FORM.channels + channel, 3 * FORM.channels)
    d_across = load(d_sides, tile, 2 * FORM.channels + channel, 3 * FORM.channels)
    mapped = _mapped(load(d_sides, tile, channel, 3 * FORM.channels), d_down, d_across, mu, FORM)
    d_targets: Blocks = ()
    d_outs: Blocks = ()
    for part in tl.static_range(5):
        d_target = mapped[part] + tl.load(_at(d_new.target, part, tile, channel, FORM))
        d_targets += (d_target,)
        d_outs += (tl.load(_at(d_new.v, part, tile, channel, FORM)) + 2 * d_target,)
    return d_targets, d_outs


@triton.jit(do_not_specialize=_SIZES)
def _step_backward(
    d_sides: Pointer,
    d_new: Split,
    vs: Blocks,
    d_x: Pointer,
    d_w: Pointer,
    d_old: Split,
    d_strengths: Blocks,
    d_map: Pointer,
    strengths: Blocks,
    weight_map: Pointer,
    rho_ratio: Pointer,
    pitch: Integer,
    height: Integer,
    width: Integer,
    grid: Grid,
    RELAXATION: tl.constexpr,
    FORM: tl.constexpr,
) -> None:
    """See `portable.gradients.threshold_backward`."""
    tile = locate(grid, FORM)
    inside = _inside(tile, pitch, height, width)
    mu = tl.load(rho_ratio + tile.sample)
    weight = 1 if weight_map is None else load(weight_map, tile, 0, 1)
    d_weight = tl.zeros([FORM.cells], mu.dtype)
    norms: Blocks = ()
    for order in tl.static_range(2):
        energy = tl.zeros([FORM.cells], mu.dtype)
        along = energy
        for channel in range(FORM.channels):
            _d_targets, d_outs = _seeds(d_sides, d_new, mu, tile, channel, FORM)
            for part in tl.static_range(2 * order, 2 + 3 * order):
                out = tl.where(inside[part], tl.load(_at(vs, part, tile, channel, FORM)), 0)
                energy += out * out
                along += out * d_outs[part]
        inverse = inverse_root(energy + FORM.tiny)
        along *= inverse
        strength = tl.load(strengths[order] + tile.sample)
        radius = strength * weight
        norms += ((inverse, along, radius / tl.where(radius > 0, energy * inverse + radius, 1)),)
        d_weight -= strength * along
        add_to_sum(d_strengths[order], -total(weight * along, tile), True)
    store(d_map, tile, 0, 1, d_weight)

    for channel in range(FORM.channels):
        d_targets, d_outs = _seeds(d_sides, d_new, mu, tile, channel, FORM)
        d_us: Blocks = ()
        for part in tl.static_range(5):
            inverse, along, loss = norms[0] if part < 2 else norms[1]
            out = tl.load(_at(vs, part, tile, channel, FORM))
            lost = tl.where(inside[part], loss * (d_outs[part] - out * inverse * along), 0)
            d_u = d_outs[part] - lost - d_targets[part]
            tl.store(_at(d_old.target, part, tile, channel, FORM), -d_u, tile.owned)
            tl.store(_at(d_old.v, part, tile, channel, FORM), (2 - RELAXATION) * d_u, tile.owned)
            d_us += (RELAXATION * d_u,)
        d_image, d_down, d_across = _transposed(d_us, 1, FORM)
        store(d_x, tile, channel, FORM.channels, d_image)
        store(d_w, tile, channel, 2 * FORM.channels, d_down)
        store(d_w, tile, FORM.channels + channel, 2 * FORM.channels, d_across)
