"""Majorisation-minimisation for group-sparse TV and for overlapping-group shrinkage."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import _ops
from .._kernels.portable.groups import Penalty
from .._kernels.portable.windows import per_sample


def first_floors(strength: Tensor, first: int, count: int) -> Tensor:
    """What each of ``count`` steps adds to the entries of a group, in quadrature: ``(B, count)``.

    MM cannot revive a group that is zero, and is slow to revive a small one. So the first step
    sees no entry below 0.3·lam, and this help then dies away.
    """
    steps = torch.arange(first, first + count, dtype=strength.dtype, device=strength.device)
    return strength[:, None] * (0.3 * torch.exp2(-steps))


class Differences(NamedTuple):
    v: Tensor  # Dx
    z: Tensor  # the dual variable: x = y − Dᵀz


class GroupSparseTV(NamedTuple):
    """Selesnick and Chen's iteration, on rows ``y (B, n)``."""

    y: Tensor
    unit: Tensor
    penalty: Penalty
    dy: Tensor

    def start(self) -> Differences:
        return self._at(self.dy)

    def start_at(self, x: Tensor) -> Differences:
        return self._at(x.diff())

    def _at(self, v: Tensor) -> Differences:
        return Differences(v, v.new_zeros(()).expand_as(v))

    def advance(self, state: Differences, first: int, count: int) -> Differences:
        strength, profile, (size, weights, _), *_ = self.penalty
        floors = first_floors(strength, first, count)
        profile, weights = (None if x is None else x.flatten(1) for x in (profile, weights))
        return Differences(
            *_ops.gstv(self.dy, state.v, strength, profile, weights, floors, size[2])
        )

    def solution(self, state: Differences) -> Tensor:
        return (self.y + pad(state.z, (1, 1)).diff()) * self.unit[:, None]


class Shrinkage(NamedTuple):
    """Chen and Selesnick's iteration, on fields. A group that is zero in ``y`` is rightly stuck."""

    y: Tensor
    unit: Tensor
    penalty: Penalty

    def start(self) -> Tensor:
        return self.y

    def start_at(self, x: Tensor) -> Tensor:
        return x

    def advance(self, state: Tensor, first: int, count: int) -> Tensor:
        strength, profile, (size, weights, circular), *_ = self.penalty
        for _ in range(count):
            state = _ops.shrink(self.y, state, strength, profile, weights, size, circular)
        return state

    def solution(self, state: Tensor) -> Tensor:
        return state * per_sample(self.unit, state)
