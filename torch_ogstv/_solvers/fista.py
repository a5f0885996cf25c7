"""Dual projection for plain 2-D TV denoising.

It takes about four times the steps of ADMM, but a step needs no solve and costs far less.
"""

from typing import NamedTuple

from torch import Tensor

from .. import _ops
from .._terms.bundles import map_tensors
from .._terms.limits import LONGEST_SHORT_RUN
from .._terms.normalisation import Normalisation
from .._terms.operands import Dual, Steps
from .._terms.penalty import Penalty
from .units import without_offset

_AXES = 2


class Progress(NamedTuple):
    dual: Dual
    taken: int  # steps


class DualProjection(NamedTuple):
    """Beck and Teboulle's iteration, on images ``y (B, C, 1, H, W)``."""

    y: Tensor
    normalisation: Normalisation
    penalty: Penalty
    short: bool  # whether the gradient is that of the steps, rather than of their limit

    @staticmethod
    def of(
        y: Tensor, normalisation: Normalisation, penalty: Penalty, iters: int
    ) -> "DualProjection":
        short = iters <= LONGEST_SHORT_RUN
        return DualProjection(normalisation.enter(y), normalisation, penalty, short)

    def start(self) -> Progress:
        batch, channels, *space = self.y.shape
        zeros = self.y.new_zeros(batch, _AXES * channels, *space)
        return Progress(Dual(p=zeros, q=zeros), taken=0)

    def units(self) -> tuple[tuple[Normalisation, ...], None]:
        return (without_offset(self.normalisation),) * len(Dual._fields), None

    def advance(self, state: Progress, steps: Steps) -> Progress:
        y = self.y
        penalty = self.penalty
        if not self.short:
            y = y.detach()
            penalty = map_tensors(Tensor.detach, penalty)
        dual = Dual(*_ops.fista(y, state.dual, penalty, steps))
        return Progress(dual, taken=steps.stop)

    def solution(self, state: Progress) -> Tensor:
        p = state.dual.p
        if self.short:
            return self.normalisation.leave(_ops.primal(self.y, p))
        return self.normalisation.leave(_ops.fista_limit(self.y, p, self.penalty, state.taken))
