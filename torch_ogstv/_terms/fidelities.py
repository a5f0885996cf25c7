"""Fidelities: how far a prediction ``z`` is from the data ``y``, place by place."""

import copy
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, final

import torch
from torch import Tensor, nn

from .fields import per_sample
from .limits import norm_floor
from .operands import Proximal
from .statistics import OUTLIER, typical_size

FIDELITIES: dict[str, "Fidelity"] = {}  # by the name that a layer's ``fidelity`` takes

STEEPEST = 4  # the slope of the proximal map for a count of zero


class Fidelity(ABC):
    """A convex loss of the prediction ``z`` against the data ``y``. Pass one as ``fidelity=``.

    A subclass needs a ``value`` and a `prox`, which act place by place on tensors of any shape. The
    defaults of the rest claim nothing that could change a minimiser; stating more makes the solve
    faster or more exact. An instance may hold numbers, and tensors of one value, which get their
    gradients. If it is also an ``nn.Module``, a layer holds it and its parameters.

    Attributes:
        degree: ``d``, if scaling ``z`` and ``y`` by ``s`` scales the loss by ``s**d``. Without
            one, `prox` is called in the data's own units.
        shift_invariant: whether the loss depends on ``z − y`` alone.
        quadratic: whether it is ``½(z − y)²``, which ADMM's linear solve takes without a split.
        smooth: whether it has a ``curvature`` at its minimum, rather than a kink.
        lowest: where its domain begins, for both ``z`` and ``y``.
        rho_factor: on the penalty parameters that suit a weighted L2 loss.
        noise: the noise of which it is the likelihood, if `suggest_lam` has a rule for that.
        kernel: the name by which the library's kernels know its `prox`. Leave it as ``None``.

    Example:
        >>> import torch, torch_ogstv
        >>> class Quantile(torch_ogstv.Fidelity):
        ...     degree, shift_invariant, smooth = 1, True, False
        ...
        ...     def __init__(self, q):
        ...         self.q = q
        ...
        ...     def value(self, z, y, weights):
        ...         return weights * torch.maximum(self.q * (y - z), (self.q - 1) * (y - z))
        ...
        ...     def prox(self, u, y, weights):
        ...         return y.clamp(u + (self.q - 1) * weights, u + self.q * weights)
        >>> x = torch_ogstv.functional.tv1d(torch.rand(5000), 1000.0, fidelity=Quantile(0.9))
        >>> x.mean().round(decimals=1)
        tensor(0.9000)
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
        super().__init_subclass__()
        if name is not None:
            FIDELITIES[name] = cls()

    @abstractmethod
    def value(self, z: Tensor, y: Tensor, weights: Tensor) -> Tensor:
        """The loss at each place, times its weight."""

    @abstractmethod
    def prox(self, u: Tensor, y: Tensor, weights: Tensor) -> Tensor:
        """``argmin_z value(z, y, weights) + ½(z − u)²``, at each place.

        Args:
            u: the point to stay near.
            y: the data.
            weights: the factor on the loss, which may be zero.
        """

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
    weights: Tensor | None
    scale: Tensor | None = None  # (B,): what y was divided by, if the fidelity has no degree
    background: Tensor | None = None  # what is added to the prediction
    held: tuple[tuple[str, Tensor], ...] = ()  # the fidelity's own tensors, for each sample

    @staticmethod
    def of(fidelity: Fidelity, y: Tensor, weights: Tensor | None, **others: Any) -> "DataTerm":
        """A bundle shows its tensors, so that the implicit gradient can reach them."""
        own = {} if fidelity.kernel else vars(fidelity)  # PyTorch 2.11 cannot compile vars.
        found = {name: x for name, x in own.items() if isinstance(x, Tensor)}
        if isinstance(fidelity, nn.Module):
            found |= dict(fidelity.named_parameters(recurse=False))
        for name, x in found.items():
            if x.numel() != 1:
                raise ValueError(
                    f"fidelity holds {name} of shape {tuple(x.shape)}, but is applied to data in "
                    "the solver's own layout; pass one whose tensors each have one value."
                )
        held = tuple((name, x.to(y).reshape(1).expand(y.shape[0])) for name, x in found.items())
        return DataTerm(fidelity, y, weights, held=held, **others)

    @property
    def plain(self) -> bool:
        return self.weights is None and self.background is None

    def value(self, z: Tensor) -> Tensor:
        """In the data's own units."""
        z = z if self.background is None else z + self.background
        return self._loss().value(z, self.y, self._weights())

    def prox(self, u: Tensor) -> Tensor:
        u = u if self.background is None else u + self.background
        if self.scale is None:
            z = self._loss().prox(u, self.y, self._weights())
        else:
            scale = per_sample(self.scale, u)
            z = self._loss().prox(scale * u, scale * self.y, self._weights()) / scale
        return z if self.background is None else z - self.background

    def dual_step(
        self, dual: Tensor, gain: Tensor, ax: Tensor, sigma: Tensor | float
    ) -> tuple[Tensor, Tensor | float]:
        """The new dual variable of `primal_dual`, for the prediction ``gain·ax``.

        It lies on the line from ``dual`` to the first result, at a share that is the second.
        """
        sigma = per_sample(sigma, ax)
        if self.fidelity.quadratic and self.plain:
            return torch.addcmul(self.y, gain, ax, value=-1), sigma / (1 + sigma)
        u = gain * ax - dual / sigma
        return sigma * (self.times(1 / sigma).prox(u) - u), 1.0

    def times(self, factor: Tensor | float) -> "DataTerm":
        return self._replace(weights=factor * self._weights())

    def over(self, scale: Tensor) -> "DataTerm":
        """For data that is divided by ``scale (B,)``, and a cost that is divided by its square."""
        divisor, degree = per_sample(scale, self.y), self.fidelity.degree
        background = None if self.background is None else self.background / divisor
        term = self._replace(y=self.y / divisor, background=background)
        if degree is None:
            return term._replace(scale=scale)
        return term if degree == 2 else term.times(divisor ** (degree - 2))

    def fused(self, share: Tensor) -> Proximal | None:
        kind = self.fidelity.kernel if self.background is None else None
        return None if kind is None else Proximal(self.y, self._weights(), share, kind)

    def _weights(self) -> Tensor:
        return self.y.new_ones(()) if self.weights is None else self.weights

    def _loss(self) -> Fidelity:
        if not self.held:
            return self.fidelity
        loss = copy.copy(self.fidelity)
        vars(loss).update({name: x[0] for name, x in self.held})
        return loss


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
