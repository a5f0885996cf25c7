"""Exact 1-D total variation: by active sets if a row fits in one program, and else by bisection."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._terms.fields import absent, empty
from ..portable.tv import averaging
from .active_sets import Spare, locate_row, minimised, pulled_back, sign_of, store_for_lam
from .bisection import jump_signs
from .launch import Integer, Pointer, launch, row_block, warps_for
from .reduction import nearby
from .segments import from_signs, segment_mean

SIZES = ["n", "lam_count"]


def for_rows(y: Tensor, lam: Tensor) -> dict[str, object] | None:
    """What a kernel needs for a program to each row, if they fit."""
    n, block = y.shape[1], row_block(y.shape[1], y.dtype)
    if block is None or n < 2:
        return None
    return {
        "lam": lam,
        "n": n,
        "lam_count": lam.shape[1],
        "BLOCK": block,
        "num_warps": warps_for(block),
    }


def tv(y: Tensor, lam: Tensor) -> tuple[Tensor, Tensor]:
    y, lam = y.contiguous(), lam.contiguous()
    rows = for_rows(y, lam)
    if rows is None:
        signs = jump_signs(y, None, lam)
        return from_signs(y, lam, signs), signs
    x, signs = empty(y), y.new_empty(len(y), y.shape[1] - 1, dtype=torch.int8)
    crowded = y.dtype == torch.float32 and y.shape[1] <= 1024
    launch(_tv, len(y), crowded=crowded, y=y, x=x, signs=signs, spare=Spare.of(y), **rows)
    return x, signs


def tv_backward(grad: Tensor, lam: Tensor, signs: Tensor, for_lam: bool) -> tuple[Tensor, Tensor]:
    rows = for_rows(grad, lam)
    if rows is None:
        return averaging(segment_mean)(grad, lam, signs, for_lam)
    d_y, d_lam = empty(grad), empty(lam) if for_lam else None
    launch(_tv_backward, len(grad), grad=grad, signs=signs, d_y=d_y, d_lam=d_lam, **rows)
    return d_y, absent(grad) if d_lam is None else d_lam


def weighted_jumps(y: Tensor, weights: Tensor, lam: Tensor) -> Tensor:
    return jump_signs(y.contiguous(), weights.contiguous(), lam.contiguous())


@triton.jit(do_not_specialize=SIZES)
def _tv(
    y: Pointer,
    lam: Pointer,
    x: Pointer,
    signs: Pointer,
    spare: Spare,
    n: Integer,
    lam_count: Integer,
    BLOCK: tl.constexpr,
) -> None:
    row = locate_row(lam, n, lam_count, BLOCK)
    data = tl.load(y + row.at, row.i < n, 0)
    result, jumps = minimised(data, sign_of(nearby(data, 1) - data), lam, row, spare)
    tl.store(x + row.at, result, row.i < n)
    tl.store(signs + row.at - row.index, jumps.to(tl.int32).to(tl.int8), row.i < n - 1)


@triton.jit(do_not_specialize=SIZES)
def _tv_backward(
    grad: Pointer,
    lam: Pointer,
    signs: Pointer,
    d_y: Pointer,
    d_lam: Pointer,
    n: Integer,
    lam_count: Integer,
    BLOCK: tl.constexpr,
) -> None:
    row = locate_row(lam, n, lam_count, BLOCK)
    jumps = tl.load(signs + row.at - row.index, row.i < n - 1, 0).to(row.lam.dtype)
    means, for_lam = pulled_back(tl.load(grad + row.at, row.i < n, 0), jumps, row)
    tl.store(d_y + row.at, means, row.i < n)
    store_for_lam(d_lam, for_lam, row)
