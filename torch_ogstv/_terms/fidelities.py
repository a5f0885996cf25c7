"""Fidelities: how far a prediction ``z`` is from the data ``y``, place by place.

Each is a named tuple of the data and of non-negative ``weights``, which broadcast against it.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .fields import total
from .limits import norm_floor
from .statistics import OUTLIER, typical_size

_STEEPEST = 4  # the slope of the proximal map for a count of zero


class Fidelity(Protocol):
    def value(self, z: Tensor) -> Tensor:
        """The weighted sum over each sample."""

    def prox(self, u: Tensor) -> Tensor:
        """``argmin_z value(z) + ½‖z − u‖²``."""

    def times(self, factor: Tensor) -> "Fidelity": ...


class SquaredError(NamedTuple):
    """``Σ weights · ½(z − y)²``."""

    y: Tensor
    weights: Tensor

    def value(self, z: Tensor) -> Tensor:
        return total(self.weights * (0.5 * (z - self.y).square()))

    def prox(self, u: Tensor) -> Tensor:
        return torch.lerp(u, self.y, self.weights / (1 + self.weights))

    def times(self, factor: Tensor) -> "SquaredError":
        return self._replace(weights=factor * self.weights)


class AbsoluteError(NamedTuple):
    """``Σ weights · |z − y|``."""

    y: Tensor
    weights: Tensor

    def value(self, z: Tensor) -> Tensor:
        return total(self.weights * (z - self.y).abs())

    def prox(self, u: Tensor) -> Tensor:
        residual = u - self.y
        # Not clamp, whose gradient is wrong where the weight and the residual are both zero.
        within_reach = residual.abs() < self.weights
        return u - torch.where(within_reach, residual, self.weights * residual.sign())

    def times(self, factor: Tensor) -> "AbsoluteError":
        return self._replace(weights=factor * self.weights)


class ModulusError(NamedTuple):
    """`AbsoluteError` for complex data, whose channels are real and imaginary parts by turns."""

    y: Tensor
    weights: Tensor

    def value(self, z: Tensor) -> Tensor:
        residual = z - self.y
        modulus = torch.complex(residual[:, ::2], residual[:, 1::2]).abs()
        return total(self.weights * (0.5 * modulus.repeat_interleave(2, 1)))

    def prox(self, u: Tensor) -> Tensor:
        residual = u - self.y
        energy = residual[:, ::2].square() + residual[:, 1::2].square()
        inverse_modulus = torch.rsqrt(energy.repeat_interleave(2, 1) + norm_floor(u.dtype))
        return u - residual * (self.weights * inverse_modulus).clamp(max=1)

    def times(self, factor: Tensor) -> "ModulusError":
        return self._replace(weights=factor * self.weights)


class PhotonNoise(NamedTuple):
    """``Σ weights · (z − y·log z)``, with ``z ≥ 0``: the likelihood of Poisson counts ``y``."""

    y: Tensor
    weights: Tensor

    def value(self, z: Tensor) -> Tensor:
        counted = (self.y > 0) & (self.weights > 0)
        logarithms = torch.where(counted, z, 1).clamp(min=0).log()
        return total(self.weights * (z - self.y * logarithms))

    def prox(self, u: Tensor) -> Tensor:
        """The positive root of ``z² − (u − weights)·z − weights·y``, without cancellation."""
        middle = u - self.weights
        # At a count of zero, the slope for y is weights / |middle|, and middle tends to vanish.
        steep = (self.y == 0) & (self.weights > _STEEPEST * middle.abs())
        product = torch.where(steep, _STEEPEST * middle.abs(), self.weights) * self.y
        root = torch.sqrt(middle * middle + 4 * product + norm_floor(u.dtype))
        larger = 0.5 * (root + middle.abs())
        z = torch.where(middle > 0, larger, product / larger)
        # What was not observed is not constrained.
        return torch.where((self.weights > 0) | (u > 0), z, u)

    def times(self, factor: Tensor) -> "PhotonNoise":
        return self._replace(weights=factor * self.weights)


def count_level(y: Tensor) -> Tensor:
    """The mean count of each sample, to which a few bright places add little."""
    ceiling = OUTLIER * typical_size(y.detach().flatten(1)).nan_to_num(0)
    mean = y.flatten(1).clamp(max=ceiling[:, None]).nanmean(1)
    return mean.clamp(min=torch.finfo(y.dtype).tiny ** 0.5)
