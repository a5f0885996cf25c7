"""The linear solve of ADMM without a blur."""

import torch
from torch import Tensor

from ..._terms.blur import half_spectrum
from ..._terms.fields import per_sample
from ..._terms.operands import Smoother


def smooth(rhs: Tensor, smoother: Smoother, axes: int) -> Tensor:
    """Solve ``(shift + DᵀD) x = rhs`` over the last axes of a field."""
    eigenvalues = per_sample(smoother.shift, rhs) + smoother.laplacian
    parts = torch.view_as_real(half_spectrum(rhs, axes)) / eigenvalues[..., None]
    return torch.fft.irfftn(torch.view_as_complex(parts), rhs.shape[-axes:]).contiguous()
