"""What ADMM asks of a term, and the terms that act place by place."""

from typing import Any, NamedTuple, Protocol

from torch import Tensor

from ... import _ops
from ..._terms.fidelities import AbsoluteError, DataTerm, SquaredError
from ..._terms.operands import Fit, Split
from ..._terms.splitting import RELAXATION, reflect, relax
from ..units import Scaling, SplitUnits
from .maps import Blur, Identity, Map, RightSide, Views


class Term(Protocol):
    """``f(Ax)``, as a bundle."""

    @property
    def map(self) -> Map: ...

    def start(self, rhs: RightSide, like: Tensor) -> tuple[RightSide, Any]:
        """Add ``weight·Aᵀ(z − b)`` to the solve's right side. Returns that, and the `Split`."""

    def step(self, rhs: RightSide, x: Views, split: Any, number: int) -> tuple[RightSide, Any]:
        """Update ``z`` and ``b``, and go on as in `start`."""

    def retuned(self, factor: Tensor) -> "Term":
        """The term for ``rho`` times ``factor (B, 1, 1, 1, 1)``."""

    def split_at(self, x: Views) -> Any:
        """Its split for a first guess."""

    def units(self, scaling: Scaling, rho: Tensor) -> Any:
        """Those of its split."""


class PenaltyTerm(Term, Protocol):
    """The last of the terms, whose weight is one. The others are `Quadratic` or `Pointwise`."""

    def without_growth(self, x: Views, split: Any) -> Any:
        """The nearby split from which a step lets no collapsed group grow."""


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

    def start(self, rhs: RightSide, like: Tensor) -> tuple[RightSide, None]:
        return rhs.plus(self.bias), None

    def step(self, rhs: RightSide, x: Views, split: None, number: int) -> tuple[RightSide, None]:
        return rhs.plus(self.bias), None

    def retuned(self, factor: Tensor) -> "Quadratic":
        return Quadratic(self.map, self.weight / factor, self.bias / factor)

    def split_at(self, x: Views) -> None:
        return None

    def units(self, scaling: Scaling, rho: Tensor) -> None:
        return None

    def shifted(self, change: Tensor) -> "Quadratic":
        return self._replace(bias=self.bias.addcmul(self.weight, self.map.transposed(change)))


class Pointwise(NamedTuple):
    """A fidelity or a constraint, already divided by its penalty parameter."""

    map: Identity | Blur
    weight: Tensor
    function: Proximable
    guess: Tensor  # z at the start, when b is zero
    power: float = 1.0  # of rho, to which its own penalty parameter is best kept in proportion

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

    def split_at(self, x: Views) -> Split:
        return Split(target=self.map.apply(x), v=self.map.apply(x))

    def units(self, scaling: Scaling, rho: Tensor) -> SplitUnits:
        values = scaling.data if isinstance(self.map, Blur) else scaling.latent
        force = scaling.force * (scaling.latent.scale / values.scale)
        return SplitUnits(values, force, rho * self.weight.flatten())


class FusedFit(Pointwise):
    """A `SquaredError` or an `AbsoluteError`, whose update is one operator."""

    __slots__ = ()

    def fidelity(self) -> Fit:
        assert isinstance(self.function, DataTerm)
        fidelity, y, weights, _ = self.function
        return Fit(y, weights, linear=not fidelity.quadratic)

    def shifted(self, change: Tensor) -> "Pointwise":
        assert isinstance(self.function, DataTerm)
        function = self.function._replace(y=self.function.y + change)
        return self._replace(function=function, guess=self.guess + change)

    def update(self, ax: Tensor, split: Split) -> Split:
        return Split(*_ops.fit(ax, split, self.fidelity(), RELAXATION))


def pointwise_type(data: DataTerm) -> type[Pointwise]:
    return FusedFit if isinstance(data.fidelity, (SquaredError, AbsoluteError)) else Pointwise
