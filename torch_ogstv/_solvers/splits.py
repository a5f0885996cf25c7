"""The parts of ADMM other than the penalty: the pointwise splits, and the linear solves."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import _ops
from .._kernels.limits import norm_floor


class Fit(NamedTuple):
    """The fidelity ``Σ strength·½|z − y|²`` or ``Σ strength·|z − y|``."""

    y: Tensor
    strength: Tensor
    weight: Tensor  # this split's penalty parameter over rho
    transfer: Tensor | None  # the half spectrum of the blur
    l1: bool
    complex: bool

    def prox(self, u: Tensor) -> Tensor:
        if not self.l1:
            return torch.lerp(u, self.y, self.strength / (1 + self.strength))
        residual = u - self.y
        if not self.complex:
            # Not clamp, whose gradient is wrong where the strength and the residual are both zero.
            pull = torch.where(
                residual.abs() < self.strength, residual, self.strength * residual.sign()
            )
            return u - pull
        energy = (residual[:, ::2].square() + residual[:, 1::2].square()).repeat_interleave(2, 1)
        return u - residual * (self.strength * torch.rsqrt(energy + norm_floor(u.dtype))).clamp(
            max=1
        )


class Box(NamedTuple):
    """The constraint ``low ≤ z ≤ high``."""

    low: Tensor
    high: Tensor

    def prox(self, u: Tensor) -> Tensor:
        return torch.clamp(u, self.low, self.high)


class Smooth(NamedTuple):
    """The solve without a blur: ``(shift + DᵀD) x = rhs``."""

    shift: Tensor
    laplacian: Tensor
    axes: int

    def apply(self, rhs: Tensor, fit: Fit | None, fit_target: Tensor | None) -> tuple[Tensor, None]:
        if fit is not None:
            assert fit_target is not None
            rhs = torch.addcmul(rhs, fit.weight, fit_target)
        return _ops.smooth(rhs, self.shift, self.laplacian, self.axes), None


class Deconvolve(NamedTuple):
    """The solve with a blur: a product with ``gain`` in the Fourier domain.

    ``gain`` holds the transforms' 1/N, and each value twice, so that the product is a real one.
    """

    gain: Tensor
    axes: int

    def apply(
        self, rhs: Tensor, fit: Fit | None, fit_target: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """``x``, and ``psf * x`` if the fidelity is split."""
        dims, size = tuple(range(-self.axes, 0)), rhs.shape[-self.axes :]
        spectrum, transfer = torch.fft.rfftn(rhs, dim=dims), None
        if fit is not None:
            assert fit.transfer is not None
            assert fit_target is not None
            transfer = fit.transfer
            spectrum = spectrum + transfer.conj() * torch.fft.rfftn(
                fit.weight * fit_target, dim=dims
            )
        spectrum = torch.view_as_complex(torch.view_as_real(spectrum) * self.gain)
        x = torch.fft.irfftn(spectrum, size, norm="forward")
        return x, None if transfer is None else torch.fft.irfftn(
            transfer * spectrum, size, norm="forward"
        )
