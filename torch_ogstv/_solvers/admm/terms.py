"""What ADMM asks of a term, and the terms that act place by place."""

from typing import Any, NamedTuple, Protocol

from torch import Tensor

from ... import _ops
from ..._terms.fidelities import AbsoluteError, SquaredError
from ..._terms.operands import Fit, Split
from ..._terms.splitting import RELAXATION, reflect, relax
from .maps import Blur, Differences, Identity, RightSide, Views


class Term(Protocol):
    """``f(Ax)``, as a bundle."""

    @property
    def map(self) -> Identity | Blur | Differences: ...

    @property
    def weight(self) -> Tensor | float: ...

    @property
    def power(self) -> float:
        """Its own penalty parameter is best kept in proportion to this power of ``rho``."""

    def start(self, rhs: RightSide, like: Tensor) -> tuple[RightSide, Any]:
        """Add ``weight·Aᵀ(z − b)`` to the solve's right side. Returns that, and the `Split`."""

    def step(self, rhs: RightSide, x: Views, split: Any, number: int) -> tuple[RightSide, Any]:
        """Update ``z`` and ``b``, and go on as in `start`."""

    def retuned(self, factor: Tensor) -> "Term":
        """The term for ``rho`` times ``factor (B, 1, 1, 1, 1)``."""


class Proximable(Protocol):
    def prox(self, u: Tensor) -> Tensor: ...

    def times(self, factor: Tensor) -> "Proximable": ...


class Quadratic(NamedTuple):
    """``½‖Ax − y‖²``. The solve takes it whole: ``z − b`` is always ``y``, and it has no split."""

    map: Identity | Blur
    weight: Tensor
    bias: Tensor  # weight·Aᵀy

    @staticmethod
    def of(map: Identity | Blur, weight: Tensor, y: Tensor) -> "Quadratic":
        return Quadratic(map, weight, weight * map.transposed(y))

    @property
    def power(self) -> float:
        return 0.0

    def start(self, rhs: RightSide, like: Tensor) -> tuple[RightSide, None]:
        return rhs.plus(self.bias), None

    def step(self, rhs: RightSide, x: Views, split: None, number: int) -> tuple[RightSide, None]:
        return rhs.plus(self.bias), None

    def retuned(self, factor: Tensor) -> "Quadratic":
        return Quadratic(self.map, self.weight / factor, self.bias / factor)


class Pointwise(NamedTuple):
    """A fidelity or a constraint, already divided by its penalty parameter."""

    map: Identity | Blur
    weight: Tensor
    function: Proximable
    guess: Tensor  # z at the start, when b is zero
    power: float = 1.0

    def start(self, rhs: RightSide, like: Tensor) -> tuple[RightSide, Split]:
        split = Split(target=self.guess, v=self.guess)
        return self.map.add_transposed(rhs, self.weight, split.target), split

    def step(self, rhs: RightSide, x: Views, split: Split, number: int) -> tuple[RightSide, Split]:
        split = self.update(self.map.apply(x), split)
        return self.map.add_transposed(rhs, self.weight, split.target), split

    def update(self, ax: Tensor, split: Split) -> Split:
        u = relax(ax, split, RELAXATION)
        z = self.function.prox(u)
        return Split(target=reflect(u, z), v=z)

    def retuned(self, factor: Tensor) -> "Pointwise":
        own = factor**self.power
        return self._replace(
            weight=self.weight * own / factor, function=self.function.times(1 / own)
        )


class FusedFit(Pointwise):
    """A `SquaredError` or an `AbsoluteError`, whose update is one operator."""

    __slots__ = ()

    def fidelity(self) -> Fit:
        assert isinstance(self.function, (SquaredError, AbsoluteError))
        linear = isinstance(self.function, AbsoluteError)
        return Fit(self.function.y, self.function.weights, linear)

    def update(self, ax: Tensor, split: Split) -> Split:
        return Split(*_ops.fit(ax, split, self.fidelity(), RELAXATION))


def pointwise_type(function: Proximable) -> type[Pointwise]:
    return FusedFit if isinstance(function, (SquaredError, AbsoluteError)) else Pointwise
