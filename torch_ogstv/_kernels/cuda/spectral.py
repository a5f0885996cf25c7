"""ADMM's solve, by cuFFT, with the products in place."""

import math

import torch
from torch import Tensor

from ..._terms.fields import absent, last_axes, per_sample
from ..._terms.operands import Filter, Smoother


def quickest_system(smoother: Smoother, like: Tensor) -> Filter:
    """With the gain found once, a solve adds just one product to its FFTs."""
    eigenvalues = per_sample(smoother.shift, like) + smoother.laplacian
    return Filter(eigenvalues.mul_(math.prod(like.shape[2:])).reciprocal_(), None)


def circulant(
    direct: Tensor, blurred: Tensor | None, factors: Filter, axes: int
) -> tuple[Tensor, Tensor]:
    dims, size, transfer = last_axes(axes), direct.shape[-axes:], factors.transfer
    spectrum = torch.fft.rfftn(direct, dim=dims)
    if blurred is not None and transfer is not None:
        spectrum.addcmul_(torch.fft.rfftn(blurred, dim=dims), transfer.conj())
    x = torch.fft.irfftn(spectrum.mul_(factors.gain), size, norm="forward").contiguous()
    if transfer is None:
        return x, absent(x)
    return x, torch.fft.irfftn(spectrum.mul_(transfer), size, norm="forward").contiguous()
