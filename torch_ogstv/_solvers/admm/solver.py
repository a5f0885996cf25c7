"""One ADMM for all the image problems, on fields that wrap around.

The cost is a sum of terms ``f(Ax)``. Each has a copy ``z`` of its ``Ax``, a scaled multiplier ``b``
and a ``weight``, which is its penalty parameter over ``rho``, that of the group term. A step is::

    for each term:
        u = b + z + RELAXATION·(Ax − z)
        z = argmin_z f(z) / (rho·weight) + ½‖z − u‖²
        b = u − z
    x = (Σ weight·AᵀA)⁻¹ Σ weight·Aᵀ(z − b)

Every ``A`` is a convolution, so the last line is one division in the Fourier domain.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self, cast

from torch import Tensor

from ... import _ops
from ..._terms.blur import convolve
from ..._terms.fields import padded_to, per_sample
from ..._terms.normalisation import Normalisation
from ..._terms.operands import BlurredFit, Split, Steps
from ..._terms.splitting import RELAXATION
from ..units import Scaling
from .groups import Groups
from .maps import Blur, RightSide, Views
from .systems import Deconvolve, Smooth, system_of
from .terms import FusedFit, PenaltyTerm, Pointwise, Quadratic, Term


class State(NamedTuple):
    x: Views
    splits: tuple[Any, ...]  # each term's z and b as a `Split`, or None


class ADMM(NamedTuple):
    y: Tensor
    scaling: Scaling
    rho: Tensor  # (B,), for the units alone: the terms are already divided by it
    terms: tuple[Term, ...]
    system: Smooth | Deconvolve

    @property
    def normalisation(self) -> Normalisation:
        return self.scaling.latent

    def start(self) -> State:
        rhs = RightSide()
        splits = []
        for term in self.terms:
            rhs, split = term.start(rhs, self.y)
            splits.append(split)
        return State(self.system.solve(rhs), tuple(splits))

    def start_at(self, x: Tensor) -> State:
        """Each ``z`` is ``Ax``, and each ``b`` zero."""
        views = Views(padded_to(self.normalisation.enter(x), self.y))
        fit = self.terms[0]
        if isinstance(fit, Pointwise) and isinstance(fit.map, Blur):
            views = Views(views.sharp, convolve(views.sharp, *fit.map))
        return State(views, tuple(term.split_at(views) for term in self.terms))

    def units(self) -> tuple[Any, ...]:
        splits = tuple(term.units(self.scaling, self.rho) for term in self.terms)
        return (self.scaling.latent, self.scaling.data), splits

    def advance(self, state: State, steps: Steps) -> State:
        x = state.x
        splits = list(state.splits)
        del state  # Or the first fields would outlive their step.
        for number in steps.numbers():
            rhs = RightSide()
            for index, term in enumerate(self.terms):
                rhs, splits[index] = term.step(rhs, x, splits[index], number)
            x = self.system.solve(rhs)
        return State(x, tuple(splits))

    def estimate(self, state: State) -> Tensor:
        return state.x.sharp

    def solution(self, state: State) -> Tensor:
        return self.normalisation.leave(state.x.sharp)

    def shifted(self, change: Tensor) -> Self:
        """For L2 denoising."""
        fit, *others = self.terms
        assert isinstance(fit, (Quadratic, FusedFit))
        return self._replace(y=self.y + change, terms=(fit.shifted(change), *others))

    def linearised(self, state: State) -> tuple[Self, State]:
        *others, split = state.splits
        split = cast(PenaltyTerm, self.terms[-1]).without_growth(state.x, split)
        return self, State(state.x, (*others, split))

    def retuned(self, factor: Tensor) -> Self:
        terms = tuple(term.retuned(per_sample(factor, self.y)) for term in self.terms)
        system = system_of(terms, self.y, self.system.axes)
        return self._replace(rho=factor * self.rho, terms=terms, system=system)


class LeastSquares(ADMM):
    """A `Quadratic` and the groups, for which one operator takes all the steps."""

    __slots__ = ()

    def advance(self, state: State, steps: Steps) -> State:
        fit, groups = self.terms
        assert isinstance(fit, Quadratic)
        assert isinstance(groups, Groups)
        _, split = state.splits
        operands = (state.x.sharp, fit.bias, split, groups.penalty, groups.epsilons(steps))
        if isinstance(self.system, Smooth):
            x, target, v = _ops.denoise(*operands, self.system.smoother, RELAXATION, steps.length)
        else:
            x, target, v = _ops.deblur(*operands, self.system.factors, RELAXATION, steps.length)
        return State(Views(x), (None, Split(target, v)))


class BlurredFitting(ADMM):
    """Likewise for a `FusedFit` of the blurred ``x`` and the groups."""

    __slots__ = ()

    def advance(self, state: State, steps: Steps) -> State:
        fit, groups = self.terms
        assert isinstance(fit, FusedFit)
        assert isinstance(groups, Groups)
        assert isinstance(self.system, Deconvolve)
        own, split = state.splits
        x, target, v, blurred, own_target, own_v = _ops.deblur_fit(
            state.x.sharp,
            split,
            BlurredFit(fit.map.apply(state.x), own.target, own.v, fit.weight),
            fit.fidelity(),
            groups.penalty,
            groups.epsilons(steps),
            self.system.factors,
            RELAXATION,
            steps.length,
        )
        return State(Views(x, blurred), (Split(own_target, own_v), Split(target, v)))


def admm_for(y: Tensor, scaling: Scaling, rho: Tensor, terms: Sequence[Term], axes: int) -> ADMM:
    """The solver of these terms, whose last is the group term. ``y`` is the normalised data."""
    system = system_of(terms, y, axes)
    kinds = [type(term) for term in terms]
    solver = ADMM
    if kinds == [Quadratic, Groups]:
        solver = LeastSquares
    elif kinds == [FusedFit, Groups] and isinstance(system, Deconvolve):
        solver = BlurredFitting
    return solver(y, scaling, rho, tuple(terms), system)
