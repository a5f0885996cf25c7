"""Whole ADMM steps of plain denoising: an operator of their own, so that buffers can be reused."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from .admm import admm
from .smooth import smooth


def denoise(
    x: Tensor,
    bias: Tensor,
    target: Tensor,
    v: Tensor,
    strength: Tensor,
    profile: Tensor | None,
    weights: Tensor | None,
    floors: Tensor | None,
    shift: Tensor,
    laplacian: Tensor,
    size: Sequence[int],
    members: int,
    extent: Sequence[int] | None,
    relaxation: float,
    count: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """`admm` and `smooth` by turns, ``count`` times. ``floors`` has a column for each step."""
    operands = (x, bias, target, v, strength, profile, weights, floors, shift, laplacian)
    return alternate(admm, smooth, *operands, size, members, extent, relaxation, count)


def alternate(
    admm: Callable[..., tuple[Tensor, Tensor, Tensor]], smooth: Callable[..., Tensor], *args: Any
) -> tuple[Tensor, Tensor, Tensor]:
    """`denoise`, from any pair of kernels or operators."""
    x, bias, target, v, strength, profile, weights, floors, shift, laplacian, *shapes, count = args
    for floor in [None] * count if floors is None else floors.unbind(1):
        x, target, v = admm(x, bias, target, v, strength, profile, weights, floor, *shapes)
        x = smooth(x, shift, laplacian, v.shape[1] // x.shape[1])
    return x, target, v
