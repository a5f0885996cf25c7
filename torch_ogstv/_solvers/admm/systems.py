"""ADMM's linear solve, ``(Σ weight·AᵀA) x = rhs``."""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ... import _ops
from ..._terms.fields import add_up
from ..._terms.operands import Filter, Smoother
from .maps import Blur, Differences, RightSide, Views
from .terms import Pointwise, Quadratic, Term


class Smooth(NamedTuple):
    """Without a blur, the matrix is ``shift + DᵀD``."""

    smoother: Smoother
    axes: int

    def solve(self, rhs: RightSide) -> Views:
        assert rhs.direct is not None
        return Views(_ops.smooth(rhs.direct, self.smoother, self.axes))


class Deconvolve(NamedTuple):
    """With a blur or second differences, the solve is a product in the Fourier domain."""

    factors: Filter
    axes: int

    def solve(self, rhs: RightSide) -> Views:
        direct = rhs.direct
        if direct is None:  # At the start, only the blurred fidelity has anything to say.
            assert rhs.blurred is not None
            direct = torch.zeros_like(rhs.blurred)
        x, blurred = _ops.circulant(direct, rhs.blurred, self.factors, self.axes)
        return Views(x, None if rhs.blurred is None else blurred)


def system_of(terms: Sequence[Term], like: Tensor, axes: int) -> Smooth | Deconvolve:
    """The system of terms whose last is the group term, on the grid of ``like``."""
    others, groups = cast("Sequence[Quadratic | Pointwise]", terms[:-1]), terms[-1]
    laplacian = groups.map.spectrum(like)
    rest = add_up([term.weight * term.map.spectrum(like) for term in others])
    blurred = any(isinstance(term.map, Blur) for term in others)
    if isinstance(groups.map, Differences) and not blurred:
        return Smooth(Smoother(rest.flatten(), laplacian), axes)

    gain = (1 / math.prod(like.shape[2:])) / (laplacian + rest)
    transfer = None
    for term in others:
        if isinstance(term, Pointwise) and isinstance(term.map, Blur):
            transfer = term.map.transfer
    return Deconvolve(Filter(gain, transfer), axes)
