"""`portable.pointwise` and its gradient, on tiles: alone, or within a step of ADMM."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ..._terms.fidelities import STEEPEST
from ..._terms.fields import absent, empty
from ..._terms.operands import Proximal, Split, Wanted
from ..portable.gradients import folded_to
from .groups import summed
from .launch import Block, Grid, Integer, Pointer
from .tiles import Tile, add_to, add_to_sum, flat_tiling, load, locate, store, total

_STEEPEST = tl.constexpr(STEEPEST)


@dataclass(frozen=True)
class Kind:
    """What a `Proximal` is compiled for: its function, and the axes along which its operands vary.

    It travels apart from the tensors, because Triton 3.6 loses the constants in a nested tuple.
    """

    name: str
    by_channel: tuple[bool, ...]
    by_place: tuple[bool, ...]

    @staticmethod
    def of(function: Proximal) -> "Kind":
        shapes = (function.first.shape, function.second.shape)
        by_channel = tuple(shape[1] > 1 for shape in shapes)
        return Kind(function.kind, by_channel, tuple(math.prod(shape[2:]) > 1 for shape in shapes))


class Function(NamedTuple):
    """A `Proximal`'s tensors."""

    first: Any
    second: Any
    share: Any
    divisor: Any  # (B,), of the second; or None

    @staticmethod
    def of(function: Proximal, divisor: Tensor | None = None) -> "Function":
        return Function._make([*(x.contiguous() for x in function[:3]), divisor])


class Slopes(NamedTuple):
    """The gradients for a `Function` that are wanted: two whole fields, and `Tiling.sums`."""

    first: Any = None
    second: Any = None
    share: Any = None
    divisor: Any = None


def pointwise(
    ax: Tensor, onto: Tensor | None, split: Split, function: Proximal, relaxation: float
) -> tuple[Tensor, Tensor, Tensor]:
    rhs, new = empty(ax), Split(empty(ax), empty(ax))
    fields = {"ax": ax, "onto": onto, "split": split, "new": new, "rhs": rhs}
    shared = {
        "function": Function.of(function),
        "KIND": Kind.of(function),
        "RELAXATION": relaxation,
    }
    flat_tiling(ax).launch(_step, len(ax), **fields, **shared)
    return rhs, *new


def pointwise_backward(
    d_rhs: Tensor,
    d_target: Tensor,
    d_v: Tensor,
    split: Split,
    function: Proximal,
    wanted: Wanted,
    relaxation: float,
) -> tuple[Tensor, ...]:
    like, tiles, share = split.v, flat_tiling(split.v), function.share
    d_ax, d_old = empty(like), Split(empty(like), empty(like))
    first, second = (like.new_zeros(like.shape) if want else None for want in wanted[:2])
    slopes = Slopes(first, second, tiles.sums(like) if wanted.for_share else None)
    given = {"d_rhs": d_rhs, "d_new": Split(d_target, d_v), "new": split}
    shared = {
        "function": Function.of(function),
        "KIND": Kind.of(function),
        "RELAXATION": relaxation,
    }
    tiles.launch(
        _step_backward, len(like), d_ax=d_ax, d_old=d_old, slopes=slopes, **given, **shared
    )
    d_share = absent(share) if slopes.share is None else summed(slopes.share).view(share.shape)
    d_operands = folded_to(first, function.first), folded_to(second, function.second)
    return d_ax, *d_old, *d_operands, d_share


@triton.jit
def _operand(
    function: Function,
    tile: Tile,
    channel: Integer,
    WHICH: tl.constexpr,
    KIND: tl.constexpr,
    FORM: tl.constexpr,
) -> Block:
    plane = tile.sample * FORM.channels + channel if KIND.by_channel[WHICH] else tile.sample
    if KIND.by_place[WHICH]:
        value = tl.load(function[WHICH] + plane * tile.volume + tile.place)
    else:
        value = tl.load(function[WHICH] + plane) + tl.zeros([FORM.cells], tl.float32)
    if WHICH == 1 and function.divisor is not None:
        value *= 1 / tl.load(function.divisor + tile.sample)
    return value


@triton.jit
def _prox(
    u: Block,
    function: Function,
    tile: Tile,
    channel: Integer,
    KIND: tl.constexpr,
    FORM: tl.constexpr,
) -> tuple[Block, Block, Block, Block]:
    """Its value, and its derivatives for ``u`` and the two operands."""
    first = _operand(function, tile, channel, 0, KIND, FORM)
    second = _operand(function, tile, channel, 1, KIND, FORM)
    y = first
    weights = second
    if KIND.name == "box":
        by_first = (u < first).to(u.dtype)
        by_second = (u > second).to(u.dtype)
        by_u = 1 - by_first - by_second
        v = tl.where(u > second, second, tl.where(u < first, first, u))
    elif KIND.name == "l2":
        by_u = 1 / (1 + weights)
        by_first = weights * by_u
        by_second = (y - u) * by_u * by_u
        v = u + by_first * (y - u)
    elif KIND.name == "l1":
        sign = (u > y).to(u.dtype) - (u < y).to(u.dtype)
        reaches = tl.abs(u - y) < weights
        by_first = reaches.to(u.dtype)
        by_u = 1 - by_first
        by_second = -sign * by_u
        v = u - tl.where(reaches, u - y, weights * sign)
    else:  # See `PhotonNoise.prox`.
        middle = u - weights
        root = tl.sqrt(middle * middle + 4 * weights * y + FORM.tiny)
        larger = 0.5 * (root + tl.abs(middle))
        z = tl.where(middle > 0, larger, weights * y / larger)
        constrained = (weights > 0) | (u > 0)
        inverse = tl.where(constrained, 1 / root, 0)
        by_y = tl.where(y == 0, tl.minimum(weights, _STEEPEST * tl.abs(middle)), weights)
        by_u = tl.where(constrained, z * inverse, 1)
        by_first = by_y * inverse
        by_second = (y - z) * inverse
        v = tl.where(constrained, z, u)
    return v, by_u, by_first, by_second


@triton.jit
def stepped(
    ax: Block,
    function: Function,
    split: Split,
    new: Split,
    tile: Tile,
    channel: Integer,
    KIND: tl.constexpr,
    RELAXATION: tl.constexpr,
    FORM: tl.constexpr,
) -> Block:
    """Store one channel of the ``new`` split, and return what it adds to the right side."""
    u = RELAXATION * ax + (2 - RELAXATION) * load(split.v, tile, channel, FORM.channels)
    u -= load(split.target, tile, channel, FORM.channels)
    v, _by_u, _by_first, _by_second = _prox(u, function, tile, channel, KIND, FORM)
    target = v + (v - u)
    store(new.target, tile, channel, FORM.channels, target)
    store(new.v, tile, channel, FORM.channels, v)
    return tl.load(function.share + tile.sample) * target


@triton.jit
def pulled_back(
    d_side: Block,
    function: Function,
    new: Split,
    d_new: Split,
    d_old: Split,
    slopes: Slopes,
    tile: Tile,
    channel: Integer,
    KIND: tl.constexpr,
    RELAXATION: tl.constexpr,
    FORM: tl.constexpr,
) -> Block:
    """Back through `stepped`. It returns the gradient for ``ax``, and adds to any ``slopes``."""
    target = load(new.target, tile, channel, FORM.channels)
    v = load(new.v, tile, channel, FORM.channels)
    _v, by_u, by_first, by_second = _prox(v + (v - target), function, tile, channel, KIND, FORM)
    d_target = load(d_new.target, tile, channel, FORM.channels)
    d_target += tl.load(function.share + tile.sample) * d_side
    d_v = load(d_new.v, tile, channel, FORM.channels) + 2 * d_target
    d_u = by_u * d_v - d_target
    store(d_old.target, tile, channel, FORM.channels, -d_u)
    store(d_old.v, tile, channel, FORM.channels, (2 - RELAXATION) * d_u)
    add_to(slopes.first, tile, channel, FORM.channels, by_first * d_v)
    d_second = by_second * d_v
    if function.divisor is not None:
        d_second *= 1 / tl.load(function.divisor + tile.sample)
        second = _operand(function, tile, channel, 1, KIND, FORM)
        add_to_sum(slopes.divisor, -total(d_second * second, tile))
    add_to(slopes.second, tile, channel, FORM.channels, d_second)
    add_to_sum(slopes.share, total(d_side * target, tile))
    return RELAXATION * d_u


@triton.jit
def _step(
    ax: Pointer,
    onto: Pointer,
    function: Function,
    split: Split,
    new: Split,
    rhs: Pointer,
    grid: Grid,
    KIND: tl.constexpr,
    RELAXATION: tl.constexpr,
    FORM: tl.constexpr,
) -> None:
    tile = locate(grid, FORM)
    for channel in range(FORM.channels):
        seen = load(ax, tile, channel, FORM.channels)
        side = stepped(seen, function, split, new, tile, channel, KIND, RELAXATION, FORM)
        if onto is not None:
            side += load(onto, tile, channel, FORM.channels)
        store(rhs, tile, channel, FORM.channels, side)


@triton.jit
def _step_backward(
    d_rhs: Pointer,
    function: Function,
    new: Split,
    d_new: Split,
    d_old: Split,
    d_ax: Pointer,
    slopes: Slopes,
    grid: Grid,
    KIND: tl.constexpr,
    RELAXATION: tl.constexpr,
    FORM: tl.constexpr,
) -> None:
    tile = locate(grid, FORM)
    for channel in range(FORM.channels):
        d_side = load(d_rhs, tile, channel, FORM.channels)
        d_seen = pulled_back(
            d_side, function, new, d_new, d_old, slopes, tile, channel, KIND, RELAXATION, FORM
        )
        store(d_ax, tile, channel, FORM.channels, d_seen)
