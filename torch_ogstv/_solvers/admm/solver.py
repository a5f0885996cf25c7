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
from ..._terms.operands import Split, Steps
from ..._terms.splitting import RELAXATION
from ..units import Scaling
from .groups import Groups
from .maps import Blur, RightSide, Views
from .systems import Deconvolve, Smooth, system_of
from .terms import PenaltyTerm, Pointwise, Quadratic, Term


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
        assert isinstance(fit, (Quadratic, Pointwise))
        return self._replace(y=self.y + change, terms=(fit.shifted(change), *others))

    def linearised(self, state: State) -> tuple[Self, State]:
        *others, split = state.splits
        split = cast(PenaltyTerm, self.terms[-1]).without_growth(state.x, split)
        return self, State(state.x, (*others, split))

    def retuned(self, factor: Tensor) -> Self:
        terms = tuple(term.retuned(per_sample(factor, self.y)) for term in self.terms)
        system = system_of(terms, self.y, self.system.axes)
        return self._replace(rho=factor * self.rho, terms=terms, system=system)


class FusedADMM(ADMM):
    """A fidelity, perhaps bounds, and the groups, for which one operator takes all the steps."""

    __slots__ = ()

    def advance(self, state: State, steps: Steps) -> State:
        fit, *bounds, groups = cast(Any, self.terms)
        fitted, *boxed, split = state.splits
        system = self.system
        sharp, blurred, *splits = _ops.iterate(
            *state.x,
            fit.bias if fitted is None else None,
            split,
            fitted,
            boxed[0] if bounds else None,
            groups.penalty,
            groups.epsilons(steps),
            None if fitted is None else fit.fused(),
            bounds[0].fused() if bounds else None,
            system.smoother if isinstance(system, Smooth) else None,
            system.factors if isinstance(system, Deconvolve) else None,
            RELAXATION,
            steps.length,
        )
        x = Views(sharp, None if state.x.blurred is None else blurred)
        fitted = None if fitted is None else Split(*splits[2:4])
        return State(x, (fitted, *[Split(*splits[4:]) for _ in bounds], Split(*splits[:2])))


def admm_for(y: Tensor, scaling: Scaling, rho: Tensor, terms: Sequence[Term], axes: int) -> ADMM:
    """The solver of these terms, whose last is the group term. ``y`` is the normalised data."""
    has_kernels = all(term.fused() is not None for term in terms if isinstance(term, Pointwise))
    solver = FusedADMM if has_kernels and type(terms[-1]) is Groups else ADMM
    return solver(y, scaling, rho, tuple(terms), system_of(terms, y, axes))
