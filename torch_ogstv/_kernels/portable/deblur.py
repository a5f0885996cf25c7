"""Whole ADMM steps with a blur: operators of their own, so that buffers can be reused."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._terms.operands import BlurredFit, Filter, Fit, Split
from ..._terms.penalty import Penalty
from ..._terms.splitting import count_axes
from .admm import admm
from .circulant import circulant
from .denoise import each_epsilon
from .fit import fit

Results = tuple[Tensor, ...]
Part = Callable[..., Results]


def deblurring(admm: Part, circulant: Part) -> Part:
    """`deblur`, made from any kernels or operators."""

    def deblur(
        x: Tensor,
        bias: Tensor,
        split: Split,
        penalty: Penalty,
        epsilons: Tensor | None,
        factors: Filter,
        relaxation: float,
        count: int,
    ) -> Results:
        """`denoise`, with `circulant` for the solve."""
        for epsilon in each_epsilon(epsilons, count):
            rhs, target, v = admm(x, bias, split, penalty, epsilon, relaxation)
            split = Split(target, v)
            x, _ = circulant(rhs, None, factors, count_axes(v, x))
        return x, split.target, split.v

    return deblur


def fitting(fit: Part, admm: Part, circulant: Part) -> Part:
    """`deblur_fit`, made from any kernels or operators."""

    def deblur_fit(
        x: Tensor,
        split: Split,
        state: BlurredFit,
        fidelity: Fit,
        penalty: Penalty,
        epsilons: Tensor | None,
        factors: Filter,
        relaxation: float,
        count: int,
    ) -> Results:
        """`deblur`, with a fidelity that has a split of its own.

        Returns ``x`` and its `Split`, then the blurred ``x`` and the fidelity's.
        """
        no_bias = torch.zeros_like(x)
        blurred = state.blurred
        own = Split(state.fit_target, state.fit_v)
        for epsilon in each_epsilon(epsilons, count):
            own = Split(*fit(blurred, own, fidelity, relaxation))
            rhs, target, v = admm(x, no_bias, split, penalty, epsilon, relaxation)
            split = Split(target, v)
            x, blurred = circulant(rhs, state.share * own.target, factors, count_axes(v, x))
        return x, split.target, split.v, blurred, own.target, own.v

    return deblur_fit


deblur = deblurring(admm, circulant)
deblur_fit = fitting(fit, admm, circulant)
