"""The linear solve of ADMM with a blur."""

import torch
from torch import Tensor

from ..._terms.blur import half_spectrum
from ..._terms.fields import absent
from ..._terms.operands import Filter


def circulant(
    direct: Tensor, blurred: Tensor | None, factors: Filter, axes: int
) -> tuple[Tensor, Tensor]:
    """``x = gain * (direct + psfᵀ * blurred)`` over the last axes of a field, and ``psf * x``.

    Without a transfer function there is no ``blurred``, and the second result is absent.
    """
    spectrum = half_spectrum(direct, axes)
    if blurred is not None and factors.transfer is not None:
        spectrum = spectrum + factors.transfer.conj() * half_spectrum(blurred, axes)
    spectrum = torch.view_as_complex(torch.view_as_real(spectrum) * factors.gain[..., None])

    size = direct.shape[-axes:]
    x = torch.fft.irfftn(spectrum, size, norm="forward").contiguous()
    if factors.transfer is None:
        return x, absent(x)
    return x, torch.fft.irfftn(factors.transfer * spectrum, size, norm="forward").contiguous()
