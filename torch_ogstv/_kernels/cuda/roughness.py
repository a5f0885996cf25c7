"""`portable.roughness` and its gradient, in one launch.

Each pixel works out the subgradients of its neighbours again, from loads that the cache serves. So
no program waits for another, and none has a rim.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ..._terms.fields import empty
from .groups import sign, summed
from .launch import BLOCK, Block, Blocks, Integer, Pointer, blocks, launch


class _Plane(NamedTuple):
    """Where one plane starts in each operand, and its size."""

    x: Integer
    mask: Integer
    down: Integer
    across: Integer
    height: Integer
    width: Integer


def roughness(x: Tensor, *operands: Tensor | int | None) -> Tensor:
    return _launch(None, x, *operands)  # type: ignore[arg-type]


def roughness_with_gradient(x: Tensor, *operands: Tensor | int | None) -> tuple[Tensor, Tensor]:
    d_x = empty(x)
    return _launch(d_x, x, *operands), d_x  # type: ignore[arg-type]


def _launch(
    d_x: Tensor | None,
    x: Tensor,
    mask: Tensor | None,
    down: Tensor | None,
    across: Tensor | None,
    order: int,
    isotropic: bool,
) -> Tensor:
    batch, channels, height, width = x.shape
    values = x.new_empty(batch * channels, blocks(height * width, BLOCK))
    operands = {"mask": mask, "down": down, "across": across}
    sharing = {
        f"{k}_shared": 1 if v is None else channels // v.shape[1] for k, v in operands.items()
    }
    sizes = {"height": height, "width": width, "ORDER": order, "ISOTROPIC": isotropic}
    launch(
        _roughen,
        values.numel(),
        x=x,
        d_x=d_x,
        values=values,
        BLOCK=BLOCK,
        **operands,
        **sharing,
        **sizes,
    )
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
    mask: Pointer,
    down: Pointer,
    across: Pointer,
    plane: _Plane,
    i: Block,
    j: Block,
    ORDER: tl.constexpr,
    ISOTROPIC: tl.constexpr,
) -> Blocks:
    """At these pixels; and the subgradients of their differences down, across and mixed."""
    a, a_weight = _slope(x, mask, plane, i, j, 1)
    b, b_weight = _slope(x, mask, plane, i, j, 0)
    c, c_weight = tl.zeros_like(a), tl.zeros_like(a)
    if ORDER == 2:
        c, c_weight = _slope(x, mask, plane, i, j + 1, 1)
        c, c_weight = c - a, tl.minimum(c_weight, a_weight)
        ahead, weight = _slope(x, mask, plane, i + 1, j, 1)
        a, a_weight = ahead - a, tl.minimum(weight, a_weight)
        ahead, weight = _slope(x, mask, plane, i, j + 1, 0)
        b, b_weight = ahead - b, tl.minimum(weight, b_weight)
    if down is not None:
        a_weight *= tl.load(down + plane.down + i * plane.width + j, _inside(plane, i, j), 0)
    if across is not None:
        b_weight *= tl.load(across + plane.across + i * plane.width + j, _inside(plane, i, j), 0)
    a, b, c = a * a_weight, b * b_weight, c * c_weight
    if ISOTROPIC:  # In units of the largest, no square overflows.
        size = tl.maximum(tl.maximum(tl.abs(a), tl.abs(b)), tl.abs(c))
        unit = 1 / tl.where(size > 1e-36, size, 1)
        a, b, c = a * unit, b * unit, c * unit
        length = tl.sqrt(a * a + b * b + 2 * c * c)
        inverse = tl.where(length > 0, 1 / length, 0)
        norm, a, b, c = length / unit, a * inverse, b * inverse, c * inverse
    else:
        norm, a, b, c = tl.abs(a) + tl.abs(b) + 2 * tl.abs(c), sign(a), sign(b), sign(c)
    return norm, a * a_weight, b * b_weight, 2 * c * c_weight


@triton.jit(do_not_specialize=["height", "width", "mask_shared", "down_shared", "across_shared"])
def _roughen(
    x: Pointer,
    mask: Pointer,
    down: Pointer,
    across: Pointer,
    d_x: Pointer,
    values: Pointer,
    mask_shared: Integer,
    down_shared: Integer,
    across_shared: Integer,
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
        height,
        width,
    )
    at = program % tl.cdiv(size, BLOCK) * BLOCK + tl.arange(0, BLOCK)
    i, j = at // width, at % width
    norm, a, b, c = _norm(x, mask, down, across, plane, i, j, ORDER, ISOTROPIC)
    tl.store(values + program, tl.sum(norm))
    if d_x is not None:
        _, a_above, _, c_above = _norm(x, mask, down, across, plane, i - 1, j, ORDER, ISOTROPIC)
        _, _, b_left, c_left = _norm(x, mask, down, across, plane, i, j - 1, ORDER, ISOTROPIC)
        pull = a_above - a + b_left - b
        if ORDER == 2:
            _, a_far, _, _ = _norm(x, mask, down, across, plane, i - 2, j, ORDER, ISOTROPIC)
            _, _, b_far, _ = _norm(x, mask, down, across, plane, i, j - 2, ORDER, ISOTROPIC)
            _, _, _, c_far = _norm(x, mask, down, across, plane, i - 1, j - 1, ORDER, ISOTROPIC)
            pull = a_far - a_above + b_far - b_left - pull + (c_far - c_above) - (c_left - c)
        tl.store(d_x + plane.x + at, pull, at < size)
