"""Fidelities: how far a prediction ``z`` is from the data ``y``, place by place.

Each is a named tuple of the data and of non-negative ``weights``, which broadcast against it.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .fields import total
from .limits import norm_floor


class Fidelity(Protocol):
    @property
    def degree(self) -> int:
        """Scaling ``y`` and ``z`` by ``s`` scales the value by ``s`` to this power."""

    def value(self, z: Tensor) -> Tensor:
        """The weighted sum over each sample."""

    def prox(self, u: Tensor) -> Tensor:
        """``argmin_z value(z) + ½‖z − u‖²``."""

    def times(self, factor: Tensor) -> "Fidelity": ...


class SquaredError(NamedTuple):
    """``Σ weights · ½(z − y)²``."""

    y: Tensor
    weights: Tensor

    @property
    def degree(self) -> int:
        return 2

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

    @property
    def degree(self) -> int:
        return 1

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

    @property
    def degree(self) -> int:
        return 1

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
