"""A penalty's ``mask``, as factors on its ``lam``.

A difference counts by the lesser weight of its two ends. Where the mask is zero, ``x`` is replaced,
so that a NaN there reaches neither the value nor the gradient.
"""

from typing import Any

import torch
from torch import Tensor

from . import checks as check


def checked(x: Tensor, mask: Tensor, dim: int) -> Tensor:
    """With the rank of ``x``."""
    if isinstance(mask, Tensor) and 0 < mask.ndim < x.ndim:
        mask = mask[(None,) * (x.ndim - mask.ndim)].movedim(-1, check.axis(dim, x.ndim))
    like = x.real.new_empty(0, dtype=torch.promote_types(x.real.dtype, torch.float32))
    return check.parameter(mask, "mask", like, x.shape)


def seen(x: Tensor, mask: Tensor, axes: int, dim: int = -1) -> tuple[Tensor, Tensor]:
    """``x`` with zeros in its holes, and the mask with its rank and its spatial sizes."""
    check.data(x, "x", axes, complex_ok=True)
    mask = checked(x, mask, dim)
    sizes = list(mask.shape)
    for axis in range(dim, dim - axes, -1):
        sizes[axis] = x.shape[axis]
    return torch.where(mask > 0, x, 0), mask.expand(sizes)


def between(mask: Tensor, dim: int) -> Tensor:
    """That of the differences along an axis."""
    n = max(mask.shape[dim] - 1, 0)
    return torch.minimum(mask.narrow(dim, 0, n), mask.narrow(dim, mask.shape[dim] - n, n))


def on_values(
    x: Tensor, lam: check.Scalar, mask: Tensor | None, axes: int, dim: int = -1
) -> tuple[Tensor, check.Scalar]:
    if mask is None:
        return x, lam
    x, mask = seen(x, mask, axes, dim)
    return x, check.parameter(lam, "lam", mask, x.shape) * mask


def on_jumps(
    x: Tensor, lam: check.Scalar, mask: Tensor | None, dim: int
) -> tuple[Tensor, check.Scalar]:
    if mask is None:
        return x, lam
    x, mask = seen(x, mask, 1, dim)
    mask, shape = between(mask, dim), list(x.shape)
    shape[dim] = mask.shape[dim]
    return x, check.parameter(lam, "lam", mask, shape) * mask


def on_axes(
    x: Tensor, axis_weights: Any, mask: Tensor | None, axes: int, opponent: bool
) -> tuple[Tensor, Any]:
    axis_weights = as_maps(axis_weights, x, axes)
    if mask is None:
        return x, axis_weights
    x, mask = seen(x, mask, axes)
    if opponent and mask.ndim > axes:  # Each of those channels holds all the colours.
        mask = mask.amin(-1 - axes, keepdim=True)
    ends = [torch.minimum(mask, mask.roll(-1, axis)) for axis in range(-axes, 0)]
    if axis_weights is None:
        return x, ends
    if len(axis_weights) != axes:
        raise ValueError(f"axis_weights has {len(axis_weights)} entries; pass {axes}.")
    factors = (check.parameter(each, "axis_weights", mask, x.shape) for each in axis_weights)
    return x, [factor * each for factor, each in zip(factors, ends, strict=True)]


def as_maps(axis_weights: Any, x: Tensor, axes: int) -> Any:
    """Weights that are shaped as the differences get the last entry that a map has."""
    if not (isinstance(axis_weights, (tuple, list)) and len(axis_weights) == axes):
        return axis_weights
    return [_as_map(each, x, axis) for axis, each in enumerate(axis_weights, -axes)]


def _as_map(weights: Any, x: Tensor, axis: int) -> Any:
    if not (isinstance(weights, Tensor) and isinstance(x, Tensor) and weights.ndim == x.ndim):
        return weights
    if x.ndim < -axis or not 1 < weights.shape[axis] == x.shape[axis] - 1:
        return weights
    return torch.cat([weights, torch.zeros_like(weights.narrow(axis, 0, 1))], axis)
