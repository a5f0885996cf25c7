"""The pointwise parts of ADMM."""

from typing import NamedTuple

import torch
from torch import Tensor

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
