"""Symmetric circulant operators, applied through ``torch.fft`` on every device."""

import torch
from torch import Tensor


def fourier_filter(x: Tensor, gain: Tensor, axes: int) -> Tensor:
    """Multiply the half spectrum of the last ``axes`` axes of ``x`` by a real, even ``gain``.

    ``gain`` repeats each value on a last axis of two, for the real and the imaginary part, which
    makes the product a contiguous real one. Neither transform is scaled; ``gain`` holds the 1/N.
    """
    return from_spectrum(spectrum(x, axes) * gain, x, axes)


def spectrum(x: Tensor, axes: int) -> Tensor:
    return torch.view_as_real(torch.fft.rfftn(x, dim=tuple(range(-axes, 0))))


def from_spectrum(parts: Tensor, like: Tensor, axes: int) -> Tensor:
    values = torch.view_as_complex(parts)
    return torch.fft.irfftn(values, like.shape[-axes:], norm="forward").contiguous()
