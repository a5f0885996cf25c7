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
from typing import Any, NamedTuple

from torch import Tensor

from ... import _ops
from ..._terms.fields import per_sample
from ..._terms.operands import Split, Steps
from .groups import Groups
from .maps import RightSide, Views
from .systems import Deconvolve, Smooth, system_of
from .terms import RELAXATION, Quadratic, Term


class State(NamedTuple):
    x: Views
    memories: tuple[Any, ...]  # each term's z and b, in whatever form suits its step


class ADMM(NamedTuple):
    y: Tensor
    unit: Tensor
    terms: tuple[Term, ...]
    system: Smooth | Deconvolve

    def start(self) -> State:
        rhs = RightSide()
        memories = []
        for term in self.terms:
            rhs, memory = term.start(rhs, self.y)
            memories.append(memory)
        return State(self.system.solve(rhs), tuple(memories))

    def advance(self, state: State, steps: Steps) -> State:
        x = state.x
        memories = list(state.memories)
        del state  # Or the first fields would outlive their step.
        for number in steps.numbers():
            rhs = RightSide()
            for index, term in enumerate(self.terms):
                rhs, memories[index] = term.step(rhs, x, memories[index], number)
            x = self.system.solve(rhs)
        return State(x, tuple(memories))

    def solution(self, state: State) -> Tensor:
        return state.x.sharp * per_sample(self.unit, self.y)


class Denoised(NamedTuple):
    x: Tensor
    split: Split


class Denoising(NamedTuple):
    """`ADMM` on the two terms of plain denoising, for which one operator takes all the steps."""

    y: Tensor
    unit: Tensor
    fit: Quadratic
    groups: Groups
    system: Smooth

    def start(self) -> Denoised:
        rhs, split = self.groups.start(RightSide(self.fit.bias), self.y)
        return Denoised(self.system.solve(rhs).sharp, split)

    def advance(self, state: Denoised, steps: Steps) -> Denoised:
        x, target, v = _ops.denoise(
            state.x,
            self.fit.bias,
            state.split,
            self.groups.penalty,
            self.groups.floors(steps),
            self.system.smoother,
            RELAXATION,
            steps.length,
        )
        return Denoised(x, Split(target, v))

    def solution(self, state: Denoised) -> Tensor:
        return state.x * per_sample(self.unit, self.y)


def admm_for(y: Tensor, unit: Tensor, terms: Sequence[Term], axes: int) -> ADMM | Denoising:
    """The solver of these terms, whose last is the group term. ``y`` is where it starts."""
    system = system_of(terms, y, axes)
    if len(terms) == 2 and isinstance(system, Smooth):
        fit, groups = terms
        if isinstance(fit, Quadratic) and isinstance(groups, Groups):
            return Denoising(y, unit, fit, groups, system)
    return ADMM(y, unit, tuple(terms), system)
