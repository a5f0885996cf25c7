"""What ADMM asks of a term, and the terms that act place by place."""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .maps import Blur, Differences, Identity, RightSide, Views

RELAXATION = 1.8


class Term(Protocol):
    """``f(Ax)``, as a bundle."""

    @property
    def map(self) -> Identity | Blur | Differences: ...

    @property
    def weight(self) -> Tensor | float: ...

    def start(self, rhs: RightSide, like: Tensor) -> tuple[RightSide, Any]:
        """Add ``weight·Aᵀ(z − b)`` to the solve's right side. Returns that, and the memory."""

    def step(self, rhs: RightSide, x: Views, memory: Any, number: int) -> tuple[RightSide, Any]:
        """Update ``z`` and ``b``, and go on as in `start`."""

    def retuned(self, factor: Tensor) -> "Term":
        """The term for ``rho`` times ``factor (B, 1, 1, 1, 1)``."""

    def rescaled(self, x: Views, memory: Any, factor: Tensor) -> Any:
        """The memory for the `retuned` term. The multiplier is scaled by the parameter."""


class Proximable(Protocol):
    def prox(self, u: Tensor) -> Tensor: ...

    def times(self, factor: Tensor) -> "Proximable": ...


class Quadratic(NamedTuple):
    """``½‖Ax − y‖²``. The solve takes it whole: ``z − b`` is always ``y``, and it has no memory."""

    map: Identity | Blur
    weight: Tensor
    bias: Tensor  # weight·Aᵀy

    @staticmethod
    def of(map: Identity | Blur, weight: Tensor, y: Tensor) -> "Quadratic":
        return Quadratic(map, weight, weight * map.transposed(y))

    def start(self, rhs: RightSide, like: Tensor) -> tuple[RightSide, None]:
        return self._add_bias(rhs), None

    def step(self, rhs: RightSide, x: Views, memory: None, number: int) -> tuple[RightSide, None]:
        return self._add_bias(rhs), None

    def retuned(self, factor: Tensor) -> "Quadratic":
        return Quadratic(self.map, self.weight / factor, self.bias / factor)

    def rescaled(self, x: Views, memory: None, factor: Tensor) -> None:
        return None

    def _add_bias(self, rhs: RightSide) -> RightSide:
        direct = self.bias if rhs.direct is None else rhs.direct + self.bias
        return RightSide(direct, rhs.blurred)


class Pointwise(NamedTuple):
    """A fidelity or a constraint, already divided by its penalty parameter.

    Its memory is ``b + (1 − RELAXATION)·z``, which is all that the next step needs.
    """

    map: Identity | Blur
    weight: Tensor
    function: Proximable
    guess: Tensor  # z at the start, when b is zero
    power: float = 1.0  # of rho, to which its own penalty parameter is best kept in proportion

    def start(self, rhs: RightSide, like: Tensor) -> tuple[RightSide, Tensor]:
        return self.map.add_transposed(rhs, self.weight, self.guess), (1 - RELAXATION) * self.guess

    def step(
        self, rhs: RightSide, x: Views, memory: Tensor, number: int
    ) -> tuple[RightSide, Tensor]:
        u = torch.add(memory, self.map.apply(x), alpha=RELAXATION)
        z = self.function.prox(u)
        target = torch.lerp(u, z, 2.0)  # z − b, with b = u − z
        memory = torch.add(u, z, alpha=-RELAXATION)
        return self.map.add_transposed(rhs, self.weight, target), memory

    def retuned(self, factor: Tensor) -> "Pointwise":
        own = factor**self.power
        return self._replace(
            weight=self.weight * own / factor, function=self.function.times(1 / own)
        )

    def rescaled(self, x: Views, memory: Tensor, factor: Tensor) -> Tensor:
        without_multiplier = (1 - RELAXATION) * self.map.apply(x)  # Ax stands in for z.
        return torch.lerp(without_multiplier, memory, factor**-self.power)
