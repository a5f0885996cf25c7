"""`portable.convert` and its gradient. A program takes a block of one channel, or of one sample."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ..._terms.fields import absent, empty
from ..._terms.operands import Units
from .launch import BLOCK, Block, Integer, Pointer, blocks, launch
from .sums import sums_of

_SIZES = ["channels", "size"]


def convert(v: Tensor, target: Tensor | None, old: Units, new: Units) -> tuple[Tensor, Tensor]:
    v_out, target_out = empty(v), None if target is None else empty(v)
    channels = 1 if old.offset is None else old.offset.shape[1]
    size = v.numel() // (v.shape[0] * channels)
    fields = {"v": v, "target": target, "v_out": v_out, "target_out": target_out}
    programs = v.shape[0] * channels * blocks(size, BLOCK)
    launch(_convert, programs, channels=channels, size=size, **fields, **_units(old, new))
    return v_out, absent(v) if target_out is None else target_out


def convert_backward(
    d_v: Tensor, d_target: Tensor, v: Tensor, target: Tensor, old: Units, new: Units
) -> tuple[Tensor, ...]:
    size, out = v.numel() // v.shape[0], {"d_old_v": empty(v), "d_old_target": empty(v)}
    shares = {name: v.new_empty(len(v), blocks(size, BLOCK)) for name in ("d_old_rho", "d_new_rho")}
    fields = {"d_v": d_v, "d_target": d_target, "v": v, "target": target, **out, **shares}
    launch(_pull_back, len(v) * blocks(size, BLOCK), size=size, **fields, **_units(old, new))
    return *out.values(), *sums_of(**shares).values()


def _units(old: Units, new: Units) -> dict[str, Any]:
    sides = {"old": old._asdict(), "new": new._asdict()}
    return {f"{side}_{k}": x for side in sides for k, x in sides[side].items()} | {"BLOCK": BLOCK}


@triton.jit
def _ratio(old: Pointer, new: Pointer, sample: Integer) -> Block:
    """In float64, whose division is exact where the two are equal."""
    ratio = tl.load(old + sample).to(tl.float64) / tl.load(new + sample).to(tl.float64)
    return ratio.to(old.dtype.element_ty)


@triton.jit
def _locate(size: Integer, BLOCK: tl.constexpr) -> tuple[Integer, Block, Block]:
    """This program's plane, the offsets of its places, and which of them exist."""
    program = tl.program_id(0).to(tl.int64)
    plane = program // tl.cdiv(size, BLOCK)
    place = program % tl.cdiv(size, BLOCK) * BLOCK + tl.arange(0, BLOCK)
    return plane, plane * size + place, place < size


@triton.jit(do_not_specialize=_SIZES)
def _convert(
    v: Pointer,
    target: Pointer,
    old_offset: Pointer,
    old_scale: Pointer,
    old_force: Pointer,
    old_rho: Pointer,
    new_offset: Pointer,
    new_scale: Pointer,
    new_force: Pointer,
    new_rho: Pointer,
    v_out: Pointer,
    target_out: Pointer,
    channels: Integer,
    size: Integer,
    BLOCK: tl.constexpr,
) -> None:
    plane, at, live = _locate(size, BLOCK)
    sample = plane // channels
    value = tl.load(v + at, live, 0)
    moved = _ratio(old_scale, new_scale, sample) * value
    if old_offset is not None and new_offset is not None:
        shift = tl.load(old_offset + plane) - tl.load(new_offset + plane)
        moved += shift / tl.load(new_scale + sample)
    tl.store(v_out + at, moved, live)
    if target is not None:
        factor = _ratio(old_force, new_force, sample) * _ratio(old_rho, new_rho, sample)
        tl.store(target_out + at, moved + factor * (tl.load(target + at, live, 0) - value), live)


@triton.jit(do_not_specialize=["size"])
def _pull_back(
    d_v: Pointer,
    d_target: Pointer,
    v: Pointer,
    target: Pointer,
    old_scale: Pointer,
    old_force: Pointer,
    old_rho: Pointer,
    new_scale: Pointer,
    new_force: Pointer,
    new_rho: Pointer,
    d_old_v: Pointer,
    d_old_target: Pointer,
    d_old_rho: Pointer,
    d_new_rho: Pointer,
    size: Integer,
    BLOCK: tl.constexpr,
) -> None:
    sample, at, live = _locate(size, BLOCK)
    grad = tl.load(d_target + at, live, 0)
    scaled = _ratio(old_force, new_force, sample) * _ratio(old_rho, new_rho, sample) * grad
    moved = _ratio(old_scale, new_scale, sample) * (tl.load(d_v + at, live, 0) + grad)
    tl.store(d_old_target + at, scaled, live)
    tl.store(d_old_v + at, moved - scaled, live)
    multiplier = tl.load(target + at, live, 0) - tl.load(v + at, live, 0)
    d_logarithm = tl.sum(scaled * multiplier)
    tl.store(d_old_rho + tl.program_id(0), d_logarithm / tl.load(old_rho + sample))
    tl.store(d_new_rho + tl.program_id(0), -d_logarithm / tl.load(new_rho + sample))
