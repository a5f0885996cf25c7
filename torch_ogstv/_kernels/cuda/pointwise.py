"""`portable.pointwise` and its gradient. A program takes a block of places in one channel."""

import math
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ..._terms.fidelities import STEEPEST
from ..._terms.fields import absent, empty
from ..._terms.limits import norm_floor
from ..._terms.operands import Proximal, Split, Wanted
from ..portable.gradients import folded_to
from .launch import BLOCK, Block, Integer, Pointer, blocks, launch

_SIZES = [
    "channels",
    "volume",
    "first_channels",
    "first_volume",
    "second_channels",
    "second_volume",
]
_STEEPEST = tl.constexpr(STEEPEST)


def pointwise(
    ax: Tensor, onto: Tensor | None, split: Split, function: Proximal, relaxation: float
) -> tuple[Tensor, Tensor, Tensor]:
    rhs, target, v = empty(ax), empty(ax), empty(ax)
    results = {"rhs": rhs, "target_out": target, "v_out": v}
    shared = _operands(split, function, relaxation)
    launch(_step, len(ax) * _programs(ax), ax=ax, onto=onto, **results, **shared)
    return rhs, target, v


def pointwise_backward(
    d_rhs: Tensor,
    d_target: Tensor,
    d_v: Tensor,
    split: Split,
    function: Proximal,
    wanted: Wanted,
    relaxation: float,
) -> tuple[Tensor, ...]:
    like = split.v
    d_inputs = {name: empty(like) for name in ("d_ax", "d_old_target", "d_old_v")}
    d_first, d_second = (empty(like) if want else None for want in wanted[:2])
    d_shares = like.new_empty(len(like), _programs(like))
    launch(
        _step_backward,
        d_shares.numel(),
        d_rhs=d_rhs,
        d_target=d_target,
        d_v=d_v,
        d_first=d_first,
        d_second=d_second,
        d_shares=d_shares,
        **d_inputs,
        **_operands(split, function, relaxation),
    )
    d_share = d_shares.sum(1).view(function.share.shape) if wanted.for_share else absent(like)
    d_function = folded_to(d_first, function.first), folded_to(d_second, function.second), d_share
    return *d_inputs.values(), *d_function


def _programs(like: Tensor) -> int:
    """For each sample."""
    return like.shape[1] * blocks(math.prod(like.shape[2:]), BLOCK)


def _operands(split: Split, function: Proximal, relaxation: float) -> dict[str, Any]:
    fields = (split.v, function.first, function.second)
    sizes = [size for x in fields for size in (x.shape[1], math.prod(x.shape[2:]))]
    return {
        **split._asdict(),
        **function._asdict(),
        **dict(zip(_SIZES, sizes, strict=True)),
        "KIND": function.kind,
        "RELAXATION": relaxation,
        "TINY": norm_floor(split.v.dtype),
        "BLOCK": BLOCK,
    }


@triton.jit
def _locate(volume: Integer, BLOCK: tl.constexpr) -> tuple[Integer, Block, Block]:
    """This program's plane, its places in that, and which of them exist."""
    program = tl.program_id(0).to(tl.int64)
    per_plane = tl.cdiv(volume, BLOCK)
    place = program % per_plane * BLOCK + tl.arange(0, BLOCK)
    return program // per_plane, place, place < volume


@triton.jit
def _broadcast(
    operand: Pointer,
    its_channels: Integer,
    its_volume: Integer,
    plane: Integer,
    channels: Integer,
    place: Block,
    live: Block,
) -> Block:
    its_plane = plane // channels * its_channels + plane % its_channels
    return tl.load(operand + its_plane * its_volume + tl.where(its_volume > 1, place, 0), live, 0)


@triton.jit
def _prox(
    u: Block, first: Block, second: Block, KIND: tl.constexpr, TINY: tl.constexpr
) -> tuple[Block, Block, Block, Block]:
    """Its value, and its derivatives for ``u`` and the two operands."""
    y = first
    weights = second
    if KIND == "box":
        by_first = (u < first).to(u.dtype)
        by_second = (u > second).to(u.dtype)
        by_u = 1 - by_first - by_second
        v = tl.where(u > second, second, tl.where(u < first, first, u))
    elif KIND == "l2":
        by_u = 1 / (1 + weights)
        by_first = weights * by_u
        by_second = (y - u) * by_u * by_u
        v = u + by_first * (y - u)
    elif KIND == "l1":
        sign = (u > y).to(u.dtype) - (u < y).to(u.dtype)
        reaches = tl.abs(u - y) < weights
        by_first = reaches.to(u.dtype)
        by_u = 1 - by_first
        by_second = -sign * by_u
        v = u - tl.where(reaches, u - y, weights * sign)
    else:  # See `PhotonNoise.prox`.
        middle = u - weights
        root = tl.sqrt(middle * middle + 4 * weights * y + TINY)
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


@triton.jit(do_not_specialize=_SIZES)
def _step(
    ax: Pointer,
    onto: Pointer,
    target: Pointer,
    v: Pointer,
    first: Pointer,
    second: Pointer,
    share: Pointer,
    rhs: Pointer,
    target_out: Pointer,
    v_out: Pointer,
    channels: Integer,
    volume: Integer,
    first_channels: Integer,
    first_volume: Integer,
    second_channels: Integer,
    second_volume: Integer,
    KIND: tl.constexpr,
    RELAXATION: tl.constexpr,
    TINY: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    plane, place, live = _locate(volume, BLOCK)
    at = plane * volume + place
    u = RELAXATION * tl.load(ax + at, live, 0) + (2 - RELAXATION) * tl.load(v + at, live, 0)
    u -= tl.load(target + at, live, 0)
    a = _broadcast(first, first_channels, first_volume, plane, channels, place, live)
    b = _broadcast(second, second_channels, second_volume, plane, channels, place, live)
    out, _by_u, _by_first, _by_second = _prox(u, a, b, KIND, TINY)
    reflected = out + (out - u)
    sums = tl.load(share + plane // channels) * reflected
    if onto is not None:
        sums += tl.load(onto + at, live, 0)
    tl.store(rhs + at, sums, live)
    tl.store(target_out + at, reflected, live)
    tl.store(v_out + at, out, live)


@triton.jit(do_not_specialize=_SIZES)
def _step_backward(
    d_rhs: Pointer,
    d_target: Pointer,
    d_v: Pointer,
    target: Pointer,
    v: Pointer,
    first: Pointer,
    second: Pointer,
    share: Pointer,
    d_ax: Pointer,
    d_old_target: Pointer,
    d_old_v: Pointer,
    d_first: Pointer,
    d_second: Pointer,
    d_shares: Pointer,
    channels: Integer,
    volume: Integer,
    first_channels: Integer,
    first_volume: Integer,
    second_channels: Integer,
    second_volume: Integer,
    KIND: tl.constexpr,
    RELAXATION: tl.constexpr,
    TINY: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """``d_shares`` gets a sum from each program."""
    plane, place, live = _locate(volume, BLOCK)
    at = plane * volume + place
    reflected = tl.load(target + at, live, 0)
    out = tl.load(v + at, live, 0)
    a = _broadcast(first, first_channels, first_volume, plane, channels, place, live)
    b = _broadcast(second, second_channels, second_volume, plane, channels, place, live)
    _out, by_u, by_first, by_second = _prox(out + (out - reflected), a, b, KIND, TINY)
    d_sums = tl.load(d_rhs + at, live, 0)
    d_reflected = tl.load(d_target + at, live, 0) + tl.load(share + plane // channels) * d_sums
    d_out = tl.load(d_v + at, live, 0) + 2 * d_reflected
    d_u = by_u * d_out - d_reflected
    tl.store(d_ax + at, RELAXATION * d_u, live)
    tl.store(d_old_target + at, -d_u, live)
    tl.store(d_old_v + at, (2 - RELAXATION) * d_u, live)
    if d_first is not None:
        tl.store(d_first + at, by_first * d_out, live)
    if d_second is not None:
        tl.store(d_second + at, by_second * d_out, live)
    tl.store(d_shares + tl.program_id(0), tl.sum(d_sums * reflected))
