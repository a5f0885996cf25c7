"""What ADMM asks of a term, and the terms that act place by place."""

from typing import Any, NamedTuple, Protocol

from torch import Tensor

from ... import _ops
from ..._terms.fidelities import DataTerm
from ..._terms.fields import per_sample
from ..._terms.operands import Proximal, Split, Views
from ..._terms.splitting import RELAXATION, reflect, relax
from ..units import Scaling, SplitUnits
from .maps import Blur, Identity, RightSide


class Term(Protocol):
    """``f(Ax)``, as a bundle."""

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

    def fused(self, share: Tensor) -> Proximal | None:
        """As the kernels take it, if they do."""


class Quadratic(NamedTuple):
    """``½‖Ax − y‖²``. The solve takes it whole: ``z − b`` is always ``y``, and it has no split."""

    map: Identity | Blur
    weight: Tensor
    data: Tensor  # Aᵀy

    def start(self, rhs: RightSide, like: Tensor) -> tuple[RightSide, None]:
        return rhs.plus(self.weight * self.data), None

    def step(self, rhs: RightSide, x: Views, split: None, number: int) -> tuple[RightSide, None]:
        return rhs, None  # Its part never changes, so the loop starts each step's sum with that.

    def retuned(self, factor: Tensor) -> "Quadratic":
        return self._replace(weight=self.weight / factor)

    def split_at(self, x: Views) -> None:
        return None

    def units(self, scaling: Scaling, rho: Tensor) -> None:
        return None

    def shifted(self, change: Tensor) -> "Quadratic":
        return self._replace(data=self.data + self.map.transposed(change))


class Pointwise(NamedTuple):
    """A fidelity or a constraint. Only a whole run takes one that is not yet `divided`."""

    map: Identity | Blur
    weight: Tensor
    function: Proximable
    guess: Tensor  # z at the start, when b is zero
    power: float = 1.0  # of rho, to which its own penalty parameter is best kept in proportion
    divisor: Tensor | None = None  # (B,): that parameter, if the function is not yet divided by it

    def divided(self) -> "Pointwise":
        if self.divisor is None:
            return self
        step = per_sample(self.divisor.reciprocal(), self.guess)
        return self._replace(function=self.function.times(step), divisor=None)

    def start(self, rhs: RightSide, like: Tensor) -> tuple[RightSide, Split]:
        split = Split(target=self.guess, v=self.guess)
        return self._add(rhs, split), split

    def step(self, rhs: RightSide, x: Views, split: Split, number: int) -> tuple[RightSide, Split]:
        ax, fused = self.map.apply(x), self.fused()
        if fused is None:
            u = relax(ax, split, RELAXATION)
            z = self.function.prox(u)
            split = Split(target=reflect(u, z), v=z)
            return self._add(rhs, split), split
        sums, target, z = _ops.pointwise(ax, self.map.side_of(rhs), split, fused, RELAXATION)
        return self.map.with_side(rhs, sums), Split(target, z)

    def fused(self) -> Proximal | None:
        return self.function.fused(self.weight)

    def retuned(self, factor: Tensor) -> "Pointwise":
        own = factor**self.power
        return self._replace(
            weight=self.weight * own / factor, function=self.function.times(1 / own)
        )

    def split_at(self, x: Views) -> Split:
        return Split(target=self.map.apply(x), v=self.map.apply(x))

    def units(self, scaling: Scaling, rho: Tensor) -> SplitUnits:
        own = rho * self.weight.flatten() if self.divisor is None else self.divisor
        if isinstance(self.map, Blur):
            return SplitUnits(scaling.data, scaling.data_force, own)
        return SplitUnits(scaling.latent, scaling.force, own)

    def shifted(self, change: Tensor) -> "Pointwise":
        """For a fidelity."""
        assert isinstance(self.function, DataTerm)
        function = self.function._replace(y=self.function.y + change)
        return self._replace(function=function, guess=self.guess + change)

    def _add(self, rhs: RightSide, split: Split) -> RightSide:
        onto, z = self.map.side_of(rhs), split.target
        return self.map.with_side(
            rhs, self.weight * z if onto is None else onto.addcmul(self.weight, z)
        )
