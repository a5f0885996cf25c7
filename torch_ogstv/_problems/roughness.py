"""Penalties with a mask, weights or second differences, where no groups or channels are coupled.

These have an operator that reads its operands as they are. The general one would first make a
weight map for each component, which takes longer than the penalty itself.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import _ops
from .._terms.bundles import map_tensors
from .._terms.operands import Weighting
from . import checks as check
from . import masks
from .finite import checked_samples


def is_plain(
    x: object, axes: int, lam: check.Scalar, smoothing: check.Scalar, *off: object, dim: int = -1
) -> bool:
    """Whether `roughness` serves. ``off`` are the options that it does not have.

    Its kernels have no gradient for a map of ``lam``, or for the smoothing.
    """
    if not (isinstance(x, Tensor) and x.is_floating_point() and x.ndim >= axes and x.numel()):
        return False
    spatial = [check.axis(dim, x.ndim)] if axes == 1 else [-2, -1]
    sizes = lam.shape if isinstance(lam, Tensor) and lam.ndim == x.ndim else [1] * x.ndim
    if _ops.tracked([smoothing, lam if any(sizes[i] > 1 for i in spatial) else None]):
        return False
    return all(each is False or check.is_zero(each) for each in off)


def roughness(
    x: Tensor,
    lam: check.Scalar,
    smoothing: check.Scalar,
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
    spatial = [x.ndim - 2, x.ndim - 1] if dim is None else [check.axis(dim, x.ndim)]
    lam, s = _checked(lam, x, spatial, 0 if dim is None else order), None
    if not check.is_zero(smoothing):
        each_plane = [1 if axis in spatial else n for axis, n in enumerate(x.shape)]
        s = check.parameter(smoothing, "smoothing", x, each_plane)
    mask = None if mask is None else masks.checked(x, mask, spatial[-1])
    factors: Sequence[Tensor | None] = (None, None)
    if axis_weights is not None:
        maps = check.axis_weights(masks.as_maps(axis_weights, x, 2), 2)
        factors = [check.parameter(each, "axis_weights", x, x.shape) for each in maps]
    if dim is not None:  # A signal is an image of one row.
        x, lam, s, mask = map_tensors(lambda z: z.movedim(dim, -1).unsqueeze(-2), (x, lam, s, mask))
    mapped, planes = lam.shape[-2:].numel() > 1, _planes(x, x)
    weights = map_tensors(lambda z: _planes(z, x), (mask, *factors, lam if mapped else None))
    s = None if s is None else s[..., 0, 0].expand(x.shape[:-2]).reshape(planes.shape[:2])
    weighting = Weighting._make((*weights, s))
    values = _ops.roughness(planes, weighting, order, isotropic).view(x.shape[:-2])
    values = values if mapped else lam[..., 0, 0] * values
    if _ops.readable(values):
        checked_samples(values.reshape(-1), lambda: [x.reshape(-1, *x.shape[-2:])])
    return values


def _checked(lam: check.Scalar, x: Tensor, spatial: list[int], fewer: int) -> Tensor:
    """A signal's map has ``fewer`` entries than the signal, and is filled up."""
    axis, shape = spatial[-1], list(x.shape)
    shape[axis] = max(shape[axis] - fewer, 0)
    lam = check.parameter(lam, "lam", x, shape)
    missing = 0 if lam.shape[axis] == 1 else x.shape[axis] - lam.shape[axis]
    return pad(lam, (0, 0) * (x.ndim - 1 - axis) + (0, missing)) if missing else lam


def _planes(operand: Tensor, x: Tensor) -> Tensor:
    """As ``(B, C, H, W)``. Only the channels may share their values."""
    channels = operand.shape[-3:-2]
    operand = operand.expand(*x.shape[:-3], *channels, *x.shape[-2:])
    return operand.reshape(math.prod(x.shape[:-3]), math.prod(channels), *x.shape[-2:])
