"""Dual projection for plain TV denoising.

It takes about four times the steps of ADMM, but a step needs no solve and costs far less.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import _ops
from .._terms.bundles import map_tensors, tensors
from .._terms.limits import LONGEST_SHORT_RUN
from .._terms.normalisation import Normalisation
from .._terms.operands import Dual, Steps
from .._terms.penalty import Penalty
from .units import without_offset


class Progress(NamedTuple):
    dual: Dual
    taken: int  # steps


class DualProjection(NamedTuple):
    """Beck and Teboulle's iteration, on images or volumes."""

    y: Tensor
    normalisation: Normalisation
    penalty: Penalty
    axes: int
    short: bool  # whether the gradient is that of the steps, rather than of their limit
    cold: bool  # whether its states all come from its own start, so that no caller holds one

    @staticmethod
    def of(
        y: Tensor,
        normalisation: Normalisation,
        penalty: Penalty,
        axes: int,
        steps: Steps,
        cold: bool,
    ) -> "DualProjection":
        short = steps.stop <= LONGEST_SHORT_RUN
        return DualProjection(normalisation.enter(y), normalisation, penalty, axes, short, cold)

    def start(self) -> Progress:
        batch, channels, *space = self.y.shape
        zeros = self.y.new_zeros(batch, self.axes * channels, *space)
        return Progress(Dual(p=zeros, q=zeros if self.short else torch.zeros_like(zeros)), taken=0)

    def units(self) -> tuple[tuple[Normalisation, ...], None]:
        return (without_offset(self.normalisation),) * len(Dual._fields), None

    def advance(self, state: Progress, steps: Steps) -> Progress:
        if self.short:
            return Progress(Dual(*_ops.fista(self.y, state.dual, self.penalty, steps)), steps.stop)
        y, penalty = map_tensors(Tensor.detach, (self.y, self.penalty))
        # With a gradient to come, an earlier solution may have saved this dual.
        spare = self.cold and _ops.plain_inference(self.y, *tensors(self.penalty))
        fista = _ops.consuming_fista if spare else _ops.fista
        return Progress(Dual(*fista(y, state.dual, penalty, steps)), taken=steps.stop)

    def solution(self, state: Progress) -> Tensor:
        p = state.dual.p
        if self.short:
            return self.normalisation.leave(_ops.primal(self.y, p))
        x = _ops.fista_limit(self.y, p, self.penalty, state.taken)
        if _ops.plain_inference(x):  # A copy would set the peak memory of the call.
            return self.normalisation.leave_in_place(x)
        return self.normalisation.leave(x)
