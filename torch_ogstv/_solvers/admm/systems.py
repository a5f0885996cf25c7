"""ADMM's linear solve, ``(Σ weight·AᵀA) x = rhs``."""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ... import _ops
from ..._terms.blur import power_of
from ..._terms.differences import laplacian_spectrum
from ..._terms.fields import add_up
from ..._terms.operands import Filter, Smoother, Views
from .generalised import Generalised
from .maps import Blur, RightSide
from .terms import Pointwise, Quadratic, Term


class Smooth(NamedTuple):
    """Without a blur, the matrix is ``shift + DᵀD``."""

    smoother: Smoother
    axes: int

    def solve(self, rhs: RightSide) -> Views:
        assert rhs.direct is not None
        return Views(_ops.smooth(rhs.direct, self.smoother, self.axes))


class Deconvolve(NamedTuple):
    """With a blur, the solve is a product in the Fourier domain."""

    weight: Tensor  # (B,): the fidelity's, whose gradient needs no spectrum
    factors: Filter
    axes: int

    def solve(self, rhs: RightSide) -> Views:
        direct = rhs.direct
        if direct is None:  # At the start, only the blurred fidelity has anything to say.
            assert rhs.blurred is not None
            direct = torch.zeros_like(rhs.blurred)
        x, blurred = _ops.weighted_circulant(
            direct, rhs.blurred, self.weight, self.factors, self.axes
        )
        return Views(x, None if rhs.blurred is None else blurred)


class Joint(NamedTuple):
    """TGV's solve, for ``x`` and ``w``."""

    weight: Tensor  # (B,): the fidelity's
    transfer: Tensor | None
    rho_ratio: Tensor

    def solve(self, rhs: RightSide) -> Views:
        assert rhs.direct is not None
        x, w, blurred = _ops.solve_jointly(rhs.direct, rhs.blurred, *self)
        return Views(x, None if rhs.blurred is None else blurred, w)


def system_of(terms: Sequence[Term], like: Tensor, axes: int) -> Smooth | Deconvolve | Joint:
    """The system of terms whose last is the group term, on the grid of ``like``."""
    (fit, *bounds), groups = cast("Sequence[Quadratic | Pointwise]", terms[:-1]), terms[-1]
    blur = fit.map if isinstance(fit.map, Blur) else None
    if isinstance(groups, Generalised):
        return Joint(fit.weight.flatten(), blur.transfer if blur else None, groups.order.rho_ratio)
    laplacian = laplacian_spectrum(like, axes)
    if blur is None:
        shift = add_up([term.weight for term in (fit, *bounds)])
        return Smooth(Smoother(shift.flatten(), laplacian), axes)

    # With no split, no result of the solve is what the fidelity sees.
    weight, held = fit.weight.flatten(), fit.weight.detach()
    if isinstance(fit, Quadratic):
        weight, held = weight.detach(), fit.weight
    eigenvalues = add_up(
        [laplacian, held * power_of(blur.transfer), *(box.weight for box in bounds)]
    )
    transfer = blur.transfer if isinstance(fit, Pointwise) else None
    return Deconvolve(weight, Filter((1 / math.prod(like.shape[2:])) / eigenvalues, transfer), axes)
