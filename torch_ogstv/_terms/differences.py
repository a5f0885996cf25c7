"""``D``: forward differences along the last axes of a field.

They always wrap around, which makes ``DᵀD`` a convolution. Where the boundary is free, the
differences that cross it are simply not penalised.
"""

import functools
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
    places = {k: torch.arange(v.shape[k], device=v.device) for k in last_axes(axes)}
    masks = []
    for axis in places:
        along = [(i < extent[k] - (k == axis)).view(-1, *[1] * (-1 - k)) for k, i in places.items()]
        masks.append(functools.reduce(torch.logical_and, along).expand(v.shape[2:]))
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


def difference_spectra(like: Tensor) -> Tensor:
    """Of ``D`` on images: real and imaginary parts ``(2, H + W // 2 + 1)``, one axis at a time."""
    height, width = like.shape[-2:]
    counts = ((height, height), (width // 2 + 1, width))
    angles = torch.cat(
        [torch.arange(k, dtype=like.dtype, device=like.device) * math.pi / n for k, n in counts]
    )
    return 2 * angles.sin() * torch.stack([-angles.sin(), angles.cos()])
