"""Fidelities: how far a prediction ``z`` is from the data ``y``, place by place."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple, final

import torch
from torch import Tensor

from .fields import per_sample
from .limits import norm_floor
from .operands import Proximal
from .statistics import OUTLIER, typical_size

FIDELITIES: dict[str, "Fidelity"] = {}  # by the name that a layer's ``fidelity`` takes

STEEPEST = 4  # the slope of the proximal map for a count of zero


class Fidelity(ABC):
    """A convex loss, which describes itself to the solvers.

    ``class Huber(Fidelity, name="huber")`` needs a `value` and a `prox`. The defaults of the rest
    claim nothing that could change a minimiser; stating more makes the solve faster or more exact.

    Attributes:
        degree: ``d``, if scaling ``z`` and ``y`` by ``s`` scales the loss by ``s**d``. Without
            one, `prox` is called in the data's own units.
        shift_invariant: whether the loss depends on ``z − y`` alone.
        quadratic: whether it is ``½(z − y)²``, which ADMM's linear solve takes without a split.
        smooth: whether it has a `curvature` at its minimum, rather than a kink.
        lowest: where its domain begins, for both ``z`` and ``y``.
        rho_factor: on the penalty parameters that suit a weighted L2 loss.
        noise: the noise of which it is the likelihood, if `suggest_lam` has a rule for that.
        kernel: the kind of `Proximal` that it is, if the kernels have its `prox`.
    """

    degree: ClassVar[int | None] = None
    shift_invariant: ClassVar[bool] = False
    quadratic: ClassVar[bool] = False
    smooth: ClassVar[bool] = True
    lowest: ClassVar[float | None] = None
    rho_factor: ClassVar[float] = 1.0
    noise: ClassVar[str | None] = None
    kernel: ClassVar[str | None] = None

    def __init_subclass__(cls, name: str | None = None) -> None:
        if name is not None:
            FIDELITIES[name] = cls()

    @abstractmethod
    def value(self, z: Tensor, y: Tensor, weights: Tensor) -> Tensor:
        """The loss at each place, times its weight."""

    @abstractmethod
    def prox(self, u: Tensor, y: Tensor, weights: Tensor) -> Tensor:
        """``argmin_z value(z, y, weights) + ½(z − u)²``, at each place. A weight may be zero."""

    def curvature(self, y: Tensor) -> Tensor:
        """The typical second derivative near the data, ``(B,)``."""
        return y.new_ones(y.shape[0])

    def for_complex(self) -> "Fidelity | None":
        """The loss of the modulus, on channels that are real and imaginary parts by turns."""
        return None


class DataTerm(NamedTuple):
    """A fidelity with its operands, which broadcast against each other."""

    fidelity: Fidelity
    y: Tensor
    weights: Tensor
    scale: Tensor | None = None  # (B,): what y was divided by, if the fidelity has no degree

    def prox(self, u: Tensor) -> Tensor:
        if self.scale is None:
            return self.fidelity.prox(u, self.y, self.weights)
        scale = per_sample(self.scale, u)
        return self.fidelity.prox(scale * u, scale * self.y, self.weights) / scale

    def times(self, factor: Tensor) -> "DataTerm":
        return self._replace(weights=factor * self.weights)

    def fused(self, share: Tensor) -> Proximal | None:
        kind = self.fidelity.kernel
        return None if kind is None else Proximal(self.y, self.weights, share, kind)


@final
class SquaredError(Fidelity, name="l2"):
    """``½(z − y)²``."""

    degree = 2
    shift_invariant = True
    quadratic = True
    noise = "gaussian"
    kernel = "l2"

    def value(self, z: Tensor, y: Tensor, weights: Tensor) -> Tensor:
        return weights * (0.5 * (z - y).square())

    def prox(self, u: Tensor, y: Tensor, weights: Tensor) -> Tensor:
        return torch.lerp(u, y, weights / (1 + weights))

    def for_complex(self) -> Fidelity:
        return self


@final
class AbsoluteError(Fidelity, name="l1"):
    """``|z − y|``."""

    degree = 1
    shift_invariant = True
    smooth = False
    kernel = "l1"

    def value(self, z: Tensor, y: Tensor, weights: Tensor) -> Tensor:
        return weights * (z - y).abs()

    def prox(self, u: Tensor, y: Tensor, weights: Tensor) -> Tensor:
        residual = u - y
        # Not clamp, whose gradient is wrong where the weight and the residual are both zero.
        within_reach = residual.abs() < weights
        return u - torch.where(within_reach, residual, weights * residual.sign())

    def for_complex(self) -> Fidelity:
        return _MODULUS_ERROR


@final
class ModulusError(Fidelity):
    """`AbsoluteError` for complex data."""

    degree = 1
    shift_invariant = True
    smooth = False

    def value(self, z: Tensor, y: Tensor, weights: Tensor) -> Tensor:
        residual = z - y
        modulus = torch.complex(residual[:, ::2], residual[:, 1::2]).abs()
        return weights * (0.5 * modulus.repeat_interleave(2, 1))

    def prox(self, u: Tensor, y: Tensor, weights: Tensor) -> Tensor:
        residual = u - y
        energy = residual[:, ::2].square() + residual[:, 1::2].square()
        inverse_modulus = torch.rsqrt(energy.repeat_interleave(2, 1) + norm_floor(u.dtype))
        return u - residual * (weights * inverse_modulus).clamp(max=1)


_MODULUS_ERROR = ModulusError()


@final
class PhotonNoise(Fidelity, name="poisson"):
    """``z − y·log z``: the negative log-likelihood of Poisson counts ``y``."""

    degree = 1
    lowest = 0.0
    rho_factor = 2.0
    noise = "poisson"
    kernel = "poisson"

    def value(self, z: Tensor, y: Tensor, weights: Tensor) -> Tensor:
        counted = (y > 0) & (weights > 0)
        logarithms = torch.where(counted, z, 1).clamp(min=0).log()
        return weights * (z - y * logarithms)

    def prox(self, u: Tensor, y: Tensor, weights: Tensor) -> Tensor:
        """The positive root of ``z² − (u − weights)·z − weights·y``, without cancellation."""
        middle = u - weights
        # At a count of zero, the slope for y is weights / |middle|, and middle tends to vanish.
        steep = (y == 0) & (weights > STEEPEST * middle.abs())
        product = torch.where(steep, STEEPEST * middle.abs(), weights) * y
        root = torch.sqrt(middle * middle + 4 * product + norm_floor(u.dtype))
        larger = 0.5 * (root + middle.abs())
        z = torch.where(middle > 0, larger, product / larger)
        # What was not observed is not constrained.
        return torch.where((weights > 0) | (u > 0), z, u)

    def curvature(self, y: Tensor) -> Tensor:
        return count_level(y).reciprocal()


def count_level(y: Tensor) -> Tensor:
    """The mean count of each sample, to which a few bright places add little."""
    ceiling = OUTLIER * typical_size(y.detach().flatten(1)).nan_to_num(0)
    mean = y.flatten(1).clamp(max=ceiling[:, None]).nanmean(1)
    return mean.clamp(min=torch.finfo(y.dtype).tiny ** 0.5)
