"""Penalties with a mask, weights or second differences, where no groups or channels are coupled.

These have an operator that reads its operands as they are. The general one would first make a
weight map for each component, which takes longer than the penalty itself.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .. import _ops
from . import checks as check
from . import masks
from .finite import checked_samples


def is_plain(x: object, axes: int, lam: check.Scalar, *off: object, dim: int = -1) -> bool:
    """Whether `roughness` serves. ``off`` are the options that it does not have."""
    if not (isinstance(x, Tensor) and x.is_floating_point() and x.ndim >= axes and x.numel()):
        return False
    spatial = [check.axis(dim, x.ndim)] if axes == 1 else [-2, -1]
    mapped = isinstance(lam, Tensor) and lam.ndim == x.ndim
    uniform = not mapped or all(lam.shape[axis] == 1 for axis in spatial)  # type: ignore[union-attr]
    return uniform and all(each is False or check.is_zero(each) for each in off)


def roughness(
    x: Tensor,
    lam: check.Scalar,
    mask: Tensor | None,
    order: int,
    *,
    dim: int | None = None,
    isotropic: bool = False,
    axis_weights: check.AxisWeights | None = None,
) -> Tensor:
    """For each image, or each signal along ``dim``."""
    _ops.check_compiler()
    check.flag(isotropic, "isotropic")
    if dim is None:
        check.channels_first(x)
    x = x if x.dtype == torch.float64 else x.float()
    lam = check.parameter(lam, "lam", x, x.shape)
    mask = None if mask is None else masks.checked(x, mask, -1 if dim is None else dim)
    factors: Sequence[Tensor | None] = (None, None)
    if axis_weights is not None:
        maps = check.axis_weights(masks.as_maps(axis_weights, x, 2), 2)
        factors = [check.parameter(each, "axis_weights", x, x.shape) for each in maps]
    if dim is not None:  # A signal is an image of one row.
        x, lam = x.movedim(dim, -1).unsqueeze(-2), lam.movedim(dim, -1).unsqueeze(-2)
        mask = None if mask is None else mask.movedim(dim, -1).unsqueeze(-2)
    mask, down, across = (None if each is None else _planes(each, x) for each in (mask, *factors))
    values = _ops.roughness(_planes(x, x), mask, down, across, order, isotropic)
    values = lam[..., 0, 0] * values.view(x.shape[:-2])
    if _ops.readable(values):
        checked_samples(values.reshape(-1), lambda: [x.reshape(-1, *x.shape[-2:])])
    return values


def _planes(operand: Tensor, x: Tensor) -> Tensor:
    """As ``(B, C, H, W)``. Only the channels may share their values."""
    channels = operand.shape[-3:-2]
    operand = operand.expand(*x.shape[:-3], *channels, *x.shape[-2:])
    return operand.reshape(math.prod(x.shape[:-3]), math.prod(channels), *x.shape[-2:])
