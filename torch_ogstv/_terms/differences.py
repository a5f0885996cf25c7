"""``D``: forward differences along the last axes of a field.

They always wrap around, which makes ``DᵀD`` a convolution. Where the boundary is free, the
differences that cross it are simply not penalised.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .fields import add_up, last_axes


def differences(x: Tensor, axes: int) -> Tensor:
    """``Dx``, from ``(B, C, ...)`` to ``(B, axes·C, ...)``: all channels of one axis at a time."""
    return torch.cat([x.roll(-1, axis) - x for axis in last_axes(axes)], 1)


def differences_transposed(v: Tensor, axes: int) -> Tensor:
    """``Dᵀv``, the negative divergence."""
    parts = v.unflatten(1, (axes, v.shape[1] // axes)).unbind(1)
    pairs = zip(last_axes(axes), parts, strict=True)
    return add_up([part.roll(1, axis) - part for axis, part in pairs])


def inside_extent(v: Tensor, axes: int, extent: Sequence[int]) -> Tensor:
    """1 for each of the differences ``v`` that has both its ends within ``extent``, else 0."""
    z, y, x = (torch.arange(n, device=v.device) for n in v.shape[2:])
    masks = []
    for axis in range(3 - axes, 3):
        depth, height, width = (n - int(axis == other) for other, n in enumerate(extent))
        masks.append((z < depth)[:, None, None] & (y < height)[:, None] & (x < width))
    channels = v.shape[1] // axes
    return torch.stack(masks).repeat_interleave(channels, 0).to(v.dtype)


def laplacian_spectrum(like: Tensor, axes: int) -> Tensor:
    """The half spectrum of ``DᵀD`` on the grid of a field, as ``(B, 1, Z, H, W // 2 + 1)``."""
    spectrum = like.new_zeros(1, 1, 1)
    for axis in last_axes(axes):
        n = like.shape[axis]
        count = n // 2 + 1 if axis == -1 else n
        frequency = torch.arange(count, dtype=like.dtype, device=like.device)
        power = (2 * torch.sin(frequency * math.pi / n)).square()
        later_axes = -1 - axis
        spectrum = spectrum + power.view(-1, *[1] * later_axes)
    return spectrum.expand(like.shape[0], 1, -1, -1, -1)
