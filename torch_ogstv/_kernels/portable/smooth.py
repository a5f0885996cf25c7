"""The linear solve of ADMM without a blur."""

import math

import torch
from torch import Tensor

from .windows import per_sample


def smooth(rhs: Tensor, shift: Tensor, laplacian: Tensor, axes: int) -> Tensor:
    """Solve ``(shift + DᵀD) x = rhs`` over the last axes of a field, with circular differences.

    ``shift`` is ``(B,)``. ``laplacian`` is a constant: `laplacian_spectrum`, for each sample.
    """
    spectrum = torch.fft.rfftn(rhs, dim=tuple(range(-axes, 0)))
    parts = torch.view_as_real(spectrum) / (per_sample(shift, rhs) + laplacian)[..., None]
    return torch.fft.irfftn(torch.view_as_complex(parts), rhs.shape[-axes:]).contiguous()


def laplacian_spectrum(like: Tensor, axes: int) -> Tensor:
    """The half spectrum of ``DᵀD`` on the grid of a field, as ``(B, 1, Z, H, W // 2 + 1)``."""
    spectrum = like.new_zeros(1, 1, 1)
    for axis in range(-axes, 0):
        n = like.shape[axis]
        index = torch.arange(n // 2 + 1 if axis == -1 else n, dtype=like.dtype, device=like.device)
        spectrum = spectrum + (2 * torch.sin(math.pi / n * index)).square().view(-1, *[1] * ~axis)
    return spectrum.expand(like.shape[0], 1, -1, -1, -1)
