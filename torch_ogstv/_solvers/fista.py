"""Dual projection for plain 2-D TV denoising.

It takes about four times the steps of ADMM, but a step needs no solve and costs far less.
"""

from typing import NamedTuple

from torch import Tensor

from .. import _ops
from .._terms.differences import differences_transposed
from .._terms.fields import per_sample
from .._terms.operands import Dual, Steps
from .._terms.penalty import Penalty
from .._terms.units import normalise

DEFAULT_ITERS = 300

_AXES = 2
_RUN = 60  # Steps in one operator, which saves only its start and takes them again for a gradient.


class DualProjection(NamedTuple):
    """Beck and Teboulle's iteration, on images ``y (B, C, 1, H, W)``."""

    y: Tensor
    unit: Tensor
    penalty: Penalty

    @staticmethod
    def of(y: Tensor, penalty: Penalty) -> "DualProjection":
        y, unit = normalise(y)
        return DualProjection(y, unit, penalty.in_unit(unit))

    def start(self) -> Dual:
        batch, channels, *space = self.y.shape
        zeros = self.y.new_zeros(batch, _AXES * channels, *space)
        return Dual(p=zeros, q=zeros)

    def advance(self, dual: Dual, steps: Steps) -> Dual:
        stop = steps.first + steps.length
        for first in range(steps.first, stop, _RUN):
            run = Steps(first, min(_RUN, stop - first))
            dual = Dual(*_ops.fista(self.y, dual, self.penalty, run))
        return dual

    def solution(self, dual: Dual) -> Tensor:
        x = self.y - differences_transposed(dual.p, _AXES)
        return x * per_sample(self.unit, x)
