"""What ADMM asks of a term, and the terms that act place by place."""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .maps import Blur, Differences, Identity, RightSide, Views

RELAXATION = 1.8


class Term(Protocol):
    """``f(Ax)``, as a bundle. Both methods add ``weight·Aᵀ(z − b)`` to the solve's right side, and
    return that and the term's new memory."""

    @property
    def map(self) -> Identity | Blur | Differences: ...

    @property
    def weight(self) -> Tensor | float: ...

    def start(self, rhs: RightSide, y: Tensor) -> tuple[RightSide, Any]: ...

    def step(self, rhs: RightSide, x: Views, memory: Any, number: int) -> tuple[RightSide, Any]: ...


class Proximable(Protocol):
    def prox(self, u: Tensor) -> Tensor: ...


class Quadratic(NamedTuple):
    """``½‖Ax − y‖²``. The solve takes it whole: ``z − b`` is always ``y``, and it has no memory."""

    map: Identity | Blur
    weight: Tensor
    bias: Tensor  # weight·Aᵀy

    @staticmethod
    def of(map: Identity | Blur, weight: Tensor, y: Tensor) -> "Quadratic":
        return Quadratic(map, weight, weight * map.transposed(y))

    def start(self, rhs: RightSide, y: Tensor) -> tuple[RightSide, None]:
        return self._add_bias(rhs), None

    def step(self, rhs: RightSide, x: Views, memory: None, number: int) -> tuple[RightSide, None]:
        return self._add_bias(rhs), None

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

    def start(self, rhs: RightSide, y: Tensor) -> tuple[RightSide, Tensor]:
        """From ``z = y`` and ``b = 0``."""
        return self.map.add_transposed(rhs, self.weight, y), (1 - RELAXATION) * y

    def step(
        self, rhs: RightSide, x: Views, memory: Tensor, number: int
    ) -> tuple[RightSide, Tensor]:
        u = torch.add(memory, self.map.apply(x), alpha=RELAXATION)
        z = self.function.prox(u)
        target = torch.lerp(u, z, 2.0)  # z − b, with b = u − z
        memory = torch.add(u, z, alpha=-RELAXATION)
        return self.map.add_transposed(rhs, self.weight, target), memory
