"""Dual projection for plain 2-D TV denoising.

It takes about four times the steps of ADMM, but a step needs no solve and costs far less.
"""

from typing import NamedTuple

from torch import Tensor

from .. import _ops
from .._kernels.portable.admm import differences_transposed
from .._kernels.portable.groups import Penalty
from .._kernels.portable.windows import per_sample

DEFAULT_ITERS = 300

_RUN = 60  # Steps in one operator, which saves only its start and takes them again for a gradient.


class Dual(NamedTuple):
    p: Tensor  # x = y − Dᵀp
    q: Tensor  # p, run on by the momentum


class DualProjection(NamedTuple):
    y: Tensor
    unit: Tensor
    penalty: Penalty

    def start(self) -> Dual:
        batch, channels, *space = self.y.shape
        zeros = self.y.new_zeros(batch, 2 * channels, *space)
        return Dual(zeros, zeros)

    def advance(self, state: Dual, first: int, count: int) -> Dual:
        strength, profile, windows, members, _ = self.penalty
        for start in range(first, first + count, _RUN):
            steps = (start, min(_RUN, first + count - start))
            state = Dual(
                *_ops.fista(self.y, *state, strength, profile, members, windows.circular, *steps)
            )
        return state

    def solution(self, state: Dual) -> Tensor:
        return (self.y - differences_transposed(state.p, 2)) * per_sample(self.unit, self.y)
