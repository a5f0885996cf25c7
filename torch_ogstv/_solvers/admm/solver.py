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

from typing import Any, NamedTuple, Self, cast

from torch import Tensor

from ... import _ops
from ..._terms.blur import convolve
from ..._terms.fields import padded_to, per_sample
from ..._terms.normalisation import Normalisation
from ..._terms.operands import Course, Split, Steps, Views
from ..._terms.splitting import RELAXATION
from ..protocol import Run, run_in_parts
from ..units import Scaling, without_offset
from .generalised import Generalised
from .groups import Groups
from .maps import Blur, RightSide
from .systems import system_of
from .terms import PenaltyTerm, Pointwise, Quadratic, Term


class State(NamedTuple):
    x: Views
    splits: tuple[Any, ...]  # each term's z and b as a `Split`, or None


class ADMM(NamedTuple):
    """The first term is the fidelity, and the last the penalty."""

    y: Tensor
    entry: Normalisation | None  # in plain denoising, if y has yet to be normalised
    scaling: Scaling
    rho: Tensor  # (B,), for the units alone: the terms are already divided by it
    terms: tuple[Term, ...]
    axes: int

    @property
    def normalisation(self) -> Normalisation:
        return self.scaling.latent

    def entered(self) -> Self:
        fit, *others = self.terms
        if isinstance(fit, Pointwise):
            return self._replace(terms=(fit.divided(), *others))
        if self.entry is None:
            return self
        y = _ops.enter(self.y, self.entry, None)
        fit = cast(Quadratic, fit)._replace(data=y)
        return self._replace(y=y, entry=None, terms=(fit, *others))

    def start(self) -> State:
        rhs = RightSide()
        splits = []
        for term in self.terms:
            rhs, split = term.start(rhs, self.y)
            splits.append(split)
        return State(system_of(self.terms, self.y, self.axes).solve(rhs), tuple(splits))

    def start_at(self, x: Tensor) -> State:
        """Each ``z`` is ``Ax``, and each ``b`` zero."""
        views = Views(padded_to(self.normalisation.enter(x), self.y))
        fit = self.terms[0]
        if isinstance(fit, Pointwise) and isinstance(fit.map, Blur):
            views = Views(views.sharp, convolve(views.sharp, *fit.map))
        if isinstance(penalty := self.terms[-1], Generalised):
            views = views._replace(field=penalty.first_field(views))
        return State(views, tuple(term.split_at(views) for term in self.terms))

    def units(self) -> tuple[Any, ...]:
        splits = tuple(term.units(self.scaling, self.rho) for term in self.terms)
        latent = self.scaling.latent
        return (latent, self.scaling.data, without_offset(latent)), splits

    def run(self, state: State | None, steps: Steps, course: Course) -> Run:
        if self._has_kernels():
            return self._as_one_operator(state, steps, course, self.normalisation)
        return run_in_parts(self.entered(), state, steps, course)

    def advance(self, state: State, steps: Steps) -> State:
        if self._has_kernels():
            return cast(State, self._as_one_operator(state, steps, Course(0, True), None).state)
        fit, system = self.terms[0], system_of(self.terms, self.y, self.axes)
        constant = fit.start(RightSide(), self.y)[0] if isinstance(fit, Quadratic) else RightSide()
        x = state.x
        splits = list(state.splits)
        del state  # Or the first fields would outlive their step.
        for number in steps.numbers():
            rhs = constant
            for index, term in enumerate(self.terms):
                rhs, splits[index] = term.step(rhs, x, splits[index], number)
            x = system.solve(rhs)
        return State(x, tuple(splits))

    def estimate(self, state: State) -> Tensor:
        return state.x.sharp

    def solution(self, state: State) -> Tensor:
        return self.normalisation.leave(state.x.sharp)

    def shifted(self, change: Tensor) -> Self:
        """For L2 denoising."""
        fit, *others = self.terms
        assert isinstance(fit, (Quadratic, Pointwise))
        fit = fit.shifted(change)
        y = fit.data if isinstance(fit, Quadratic) else self.y + change
        return self._replace(y=y, terms=(fit, *others))

    def weighted(self, factor: Tensor | float) -> Self:
        """For L2 denoising: with the fidelity times ``factor (B,)``, and the same ``rho``."""
        fit, *others = cast(Any, self.terms)
        fit = fit._replace(weight=fit.weight * per_sample(factor, fit.weight))
        return self._replace(terms=(fit, *others))

    def linearised(self, state: State) -> tuple[Self, State]:
        *others, split = state.splits
        split = cast(PenaltyTerm, self.terms[-1]).without_growth(state.x, split)
        return self, State(state.x, (*others, split))

    def retuned(self, factor: Tensor) -> Self:
        terms = tuple(term.retuned(per_sample(factor, self.y)) for term in self.terms)
        return self._replace(rho=factor * self.rho, terms=terms)

    def _has_kernels(self) -> bool:
        pointwise = [term for term in self.terms if isinstance(term, Pointwise)]
        return type(self.terms[-1]) is Groups and all(term.fused() for term in pointwise)

    def _as_one_operator(
        self, state: State | None, steps: Steps, course: Course, exit: Normalisation | None
    ) -> Run:
        """The same steps for a fidelity, perhaps bounds, and the groups."""
        fit, *bounds, groups = cast(Any, self.terms)
        quadratic, box = isinstance(fit, Quadratic), bounds[0] if bounds else None
        limit = groups.outlier_limit if state is None else None
        views: tuple[Tensor | None, ...]
        if state is None:
            guesses = [None if quadratic else fit.guess, box.guess if box else None]
            views, split = (None, None), None
            fitted, boxed = (None if z is None else Split(z, z) for z in guesses)
        else:
            views, (fitted, *others, split) = state
            boxed = others[0] if box else None
        operands = _ops.AdmmOperands(
            fit.data if quadratic else self.y.detach() if limit is None else self.y,
            self.entry,
            exit,
            views[0],
            views[1],
            split,
            fitted,
            boxed,
            groups.penalty,
            limit,
            shift=fit.weight.flatten() if quadratic else None,
            fit=None if quadratic else fit.fused(),
            fit_divisor=None if quadratic else fit.divisor,
            box=box.fused() if box else None,
            transfer=fit.map.transfer if isinstance(fit.map, Blur) else None,
            axes=self.axes,
            exact=groups.exact,
            weighs=False,
            relaxation=RELAXATION,
            steps=steps,
            course=course,
        )
        x, move, deviation, sharp, blurred, *fields = _ops.run_admm(*operands)
        if not course.keeps:
            return Run(x, move, deviation, None)
        split, fitted, boxed = (Split(*fields[i : i + 2]) for i in (0, 2, 4))
        found = Views(sharp, blurred if isinstance(fit.map, Blur) and not quadratic else None)
        splits = (None if quadratic else fitted, *[boxed for _ in bounds], split)
        return Run(x, move, deviation, State(found, splits))
