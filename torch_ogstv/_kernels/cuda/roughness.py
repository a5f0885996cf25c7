"""`portable.roughness` and its gradient, in one launch.

Each pixel works out the subgradients of its neighbours again, from loads that the cache serves. So
no program waits for another, and none has a rim.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ..._terms.fields import empty
from ..._terms.operands import Weighting
from .groups import sign, summed
from .launch import BLOCK, Block, Blocks, Integer, Pointer, blocks, launch


class _Plane(NamedTuple):
    """Where one plane starts in each operand, and its size."""

    x: Integer
    mask: Integer
    down: Integer
    across: Integer
    lam: Integer
    height: Integer
    width: Integer


def roughness(x: Tensor, weighting: Weighting, order: int, isotropic: bool) -> Tensor:
    return _launch(x, None, weighting, order, isotropic)


def roughness_with_gradient(
    x: Tensor, weighting: Weighting, order: int, isotropic: bool
) -> tuple[Tensor, Tensor]:
    d_x = empty(x)
    return _launch(x, d_x, weighting, order, isotropic), d_x


def _launch(
    x: Tensor, d_x: Tensor | None, weighting: Weighting, order: int, isotropic: bool
) -> Tensor:
    batch, channels, height, width = x.shape
    values = x.new_empty(batch * channels, blocks(height * width, BLOCK))
    maps = zip(Weighting._fields, weighting[:-1], strict=False)
    sharing = {f"{k}_shared": 1 if v is None else channels // v.shape[1] for k, v in maps}
    fields = {"x": x, "weighting": weighting, "d_x": d_x, "values": values}
    sizes = {"height": height, "width": width, "ORDER": order, "ISOTROPIC": isotropic}
    launch(_roughen, values.numel(), **fields, **sharing, **sizes, BLOCK=BLOCK)
    return summed(values).view(batch, channels)


@triton.jit
def _inside(plane: _Plane, i: Block, j: Block) -> Block:
    return (i >= 0) & (i < plane.height) & (j >= 0) & (j < plane.width)


@triton.jit
def _value(x: Pointer, mask: Pointer, plane: _Plane, i: Block, j: Block) -> tuple[Block, Block]:
    """And its weight."""
    inside, at = _inside(plane, i, j), i * plane.width + j
    value = tl.load(x + plane.x + at, inside, 0)
    weight = inside.to(value.dtype) if mask is None else tl.load(mask + plane.mask + at, inside, 0)
    return tl.where(weight > 0, value, 0), weight


@triton.jit
def _slope(
    x: Pointer, mask: Pointer, plane: _Plane, i: Block, j: Block, DOWN: tl.constexpr
) -> tuple[Block, Block]:
    here, weight = _value(x, mask, plane, i, j)
    ahead, weight_ahead = _value(x, mask, plane, i + DOWN, j + (1 - DOWN))
    return ahead - here, tl.minimum(weight, weight_ahead)


@triton.jit
def _norm(
    x: Pointer,
    weighting: Weighting,
    s: Block,
    plane: _Plane,
    i: Block,
    j: Block,
    ORDER: tl.constexpr,
    ISOTROPIC: tl.constexpr,
) -> Blocks:
    """At these pixels; and the subgradients of their differences down, across and mixed."""
    a, a_weight = _slope(x, weighting.mask, plane, i, j, 1)
    b, b_weight = _slope(x, weighting.mask, plane, i, j, 0)
    c, c_weight = tl.zeros_like(a), tl.zeros_like(a)
    if ORDER == 2:
        c, c_weight = _slope(x, weighting.mask, plane, i, j + 1, 1)
        c, c_weight = c - a, tl.minimum(c_weight, a_weight)
        ahead, weight = _slope(x, weighting.mask, plane, i + 1, j, 1)
        a, a_weight = ahead - a, tl.minimum(weight, a_weight)
        ahead, weight = _slope(x, weighting.mask, plane, i, j + 1, 0)
        b, b_weight = ahead - b, tl.minimum(weight, b_weight)
    a_weight *= _factor(weighting.down, plane.down, plane, i, j)
    b_weight *= _factor(weighting.across, plane.across, plane, i, j)
    a, b, c = a * a_weight, b * b_weight, c * c_weight
    if ISOTROPIC:
        norm, a, b, c = _length(a, b, c, s)
    elif weighting.smoothing is None:
        norm, a, b, c = tl.abs(a) + tl.abs(b) + 2 * tl.abs(c), sign(a), sign(b), sign(c)
    else:
        zero = tl.zeros_like(a)
        first, a, _b, _c = _length(a, zero, zero, s)
        second, b, _b, _c = _length(b, zero, zero, s)
        third, c, _b, _c = _length(c, zero, zero, s)
        norm = first + second + 2 * third
    lam = _factor(weighting.lam, plane.lam, plane, i, j)
    return lam * norm, lam * a * a_weight, lam * b * b_weight, 2 * lam * c * c_weight


@triton.jit
def _factor(factors: Pointer, start: Integer, plane: _Plane, i: Block, j: Block) -> Block:
    at = start + i * plane.width + j
    return 1 if factors is None else tl.load(factors + at, _inside(plane, i, j), 0)


@triton.jit
def _length(a: Block, b: Block, c: Block, s: Block) -> Blocks:
    """The smoothed norm, and its slopes. In units of the largest, no square overflows."""
    size = tl.maximum(tl.maximum(tl.abs(a), tl.abs(b)), tl.maximum(tl.abs(c), s))
    unit = 1 / tl.where(size > 1e-36, size, 1)
    a, b, c, s = a * unit, b * unit, c * unit, s * unit
    energy = a * a + b * b + 2 * c * c
    length = tl.sqrt(energy + s * s)
    inverse = tl.where(length > 0, 1 / length, 0)
    return energy * inverse / ((1 + s * inverse) * unit), a * inverse, b * inverse, c * inverse


@triton.jit(
    do_not_specialize=["height", "width", *(f"{name}_shared" for name in Weighting._fields[:-1])]
)
def _roughen(
    x: Pointer,
    weighting: Weighting,
    d_x: Pointer,
    values: Pointer,
    mask_shared: Integer,
    down_shared: Integer,
    across_shared: Integer,
    lam_shared: Integer,
    height: Integer,
    width: Integer,
    ORDER: tl.constexpr,
    ISOTROPIC: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """So many planes share each of the operands that are ``shared``."""
    program, size = tl.program_id(0), height * width
    index = (program // tl.cdiv(size, BLOCK)).to(tl.int64)
    plane = _Plane(
        index * size,
        index // mask_shared * size,
        index // down_shared * size,
        index // across_shared * size,
        index // lam_shared * size,
        height,
        width,
    )
    at = program % tl.cdiv(size, BLOCK) * BLOCK + tl.arange(0, BLOCK)
    s = 0 if weighting.smoothing is None else tl.load(weighting.smoothing + index)
    i, j = at // width, at % width
    norm, a, b, c = _norm(x, weighting, s, plane, i, j, ORDER, ISOTROPIC)
    tl.store(values + program, tl.sum(norm))
    if d_x is not None:
        _, a_above, _, c_above = _norm(x, weighting, s, plane, i - 1, j, ORDER, ISOTROPIC)
        _, _, b_left, c_left = _norm(x, weighting, s, plane, i, j - 1, ORDER, ISOTROPIC)
        pull = a_above - a + b_left - b
        if ORDER == 2:
            _, a_far, _, _ = _norm(x, weighting, s, plane, i - 2, j, ORDER, ISOTROPIC)
            _, _, b_far, _ = _norm(x, weighting, s, plane, i, j - 2, ORDER, ISOTROPIC)
            _, _, _, c_far = _norm(x, weighting, s, plane, i - 1, j - 1, ORDER, ISOTROPIC)
            pull = a_far - a_above + b_far - b_left - pull + (c_far - c_above) - (c_left - c)
        tl.store(d_x + plane.x + at, pull, at < size)
