"""Circular convolution over the last axes of a field, by the FFT."""

import torch
from torch import Tensor

from .fields import SPACE, last_axes, padded


def gain_of(psf: Tensor, order: int = 1) -> Tensor:
    """For each sample, the most by which the blur can raise the data, or at order 2 its noise."""
    gains = torch.linalg.vector_norm(psf.detach(), order, SPACE)
    return gains[:, 0] if gains.shape[1] == 1 else gains.amax(1)


def transfer_function(psf: Tensor, like: Tensor, axes: int) -> Tensor:
    """The half spectrum of circular convolution with ``psf``, on the grid of ``like``."""
    return half_spectrum(on_grid(psf, like, axes), axes)


def on_grid(psf: Tensor, like: Tensor, axes: int) -> Tensor:
    """On that of ``like``, with its centre at the origin."""
    dims, taps, grid = last_axes(axes), psf.shape[-axes:], like.shape[-axes:]
    turns = [-(-k // n) for k, n in zip(taps, grid, strict=True)]
    widths = [(0, turn * n - k) for turn, n, k in zip(turns, grid, taps, strict=True)]
    psf = padded(psf, [width for pair in reversed(widths) for width in pair])
    for axis, turn in zip(dims, turns, strict=True):
        if turn > 1:  # A kernel that is larger than the grid wraps around.
            psf = psf.unflatten(axis, (turn, -1)).sum(axis - 1)
    return psf.roll([-(k // 2) for k in taps], dims)


def half_spectrum(x: Tensor, axes: int) -> Tensor:
    return torch.fft.rfftn(x, dim=last_axes(axes))


def power_of(transfer: Tensor) -> Tensor:
    """The half spectrum of ``psfᵀ * psf``."""
    return torch.view_as_real(transfer).square().sum(-1)


def convolve(x: Tensor, transfer: Tensor, axes: int) -> Tensor:
    return torch.fft.irfftn(half_spectrum(x, axes) * transfer, x.shape[-axes:])
