"""Operators that only the exported programs of earlier releases call, in terms of today's."""

from typing import NamedTuple

from torch import Tensor

from .._terms.operands import Filter, Proximal, Smoother, Split
from .._terms.penalty import Penalty
from .admm import iterate, pointwise
from .operator import composite

Results = tuple[Tensor, ...]


class Fit(NamedTuple):
    y: Tensor
    trust: Tensor
    linear: bool

    def as_proximal(self, share: Tensor) -> Proximal:
        return Proximal(self.y, self.trust, share, "l1" if self.linear else "l2")


class BlurredFit(NamedTuple):
    blurred: Tensor
    fit_target: Tensor
    fit_v: Tensor
    share: Tensor


@composite
def fit(ax: Tensor, split: Split, fidelity: Fit, relaxation: float) -> Results:
    function = fidelity.as_proximal(share=ax.new_ones(ax.shape[0], 1, 1, 1, 1))
    return pointwise(ax, None, split, function, relaxation)[1:]


@composite
def denoise(
    x: Tensor,
    bias: Tensor,
    split: Split,
    penalty: Penalty,
    epsilons: Tensor | None,
    smoother: Smoother,
    relaxation: float,
    count: int,
) -> Results:
    state, terms = (x, None, bias, split, None, None), (penalty, epsilons, None, None)
    x, _, target, v, *_ = iterate(*state, *terms, smoother, None, relaxation, count)
    return x, target, v


@composite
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
    state, terms = (x, None, bias, split, None, None), (penalty, epsilons, None, None)
    x, _, target, v, *_ = iterate(*state, *terms, None, factors, relaxation, count)
    return x, target, v


@composite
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
    fields = (x, state.blurred, None, split, Split(state.fit_target, state.fit_v), None)
    terms = (penalty, epsilons, fidelity.as_proximal(state.share), None)
    x, blurred, target, v, *others = iterate(*fields, *terms, None, factors, relaxation, count)
    return x, target, v, blurred, *others[:2]
