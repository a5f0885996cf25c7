"""Circular convolution over the last axes of a field, by the FFT."""

import torch
from torch import Tensor

from .fields import last_axes


def transfer_function(psf: Tensor, like: Tensor, axes: int) -> Tensor:
    """The half spectrum of circular convolution with ``psf``, on the grid of ``like``."""
    for axis in last_axes(axes):
        n = like.shape[axis]
        taps = psf.shape[axis]
        # The centre goes to the origin. A kernel that is larger than the grid wraps around.
        places = (torch.arange(taps, device=psf.device) - taps // 2) % n
        shape = [*psf.shape]
        shape[axis] = n
        psf = psf.new_zeros(shape).index_add(psf.ndim + axis, places, psf)
    return half_spectrum(psf, axes)


def half_spectrum(x: Tensor, axes: int) -> Tensor:
    return torch.fft.rfftn(x, dim=last_axes(axes))


def convolve(x: Tensor, transfer: Tensor, axes: int) -> Tensor:
    return torch.fft.irfftn(half_spectrum(x, axes) * transfer, x.shape[-axes:])
