"""Majorisation-minimisation for group-sparse TV and for overlapping-group shrinkage."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import _ops
from .._kernels.portable.groups import Penalty
from .._kernels.portable.windows import per_sample
from .protocol import normalise


def floor_at(step: Any) -> Any:
    """The size, as a fraction of ``lam``, that this step adds to each entry of a group.

    MM cannot revive a group that is zero, and is slow to revive a small one. So the first steps
    see none as small, and this help then dies away.
    """
    return 0.3 * 0.5**step


class Differences(NamedTuple):
    v: Tensor  # Dx
    z: Tensor  # the dual variable: x = y − Dᵀz


class GroupSparseTV(NamedTuple):
    """Selesnick and Chen's iteration, on rows ``y (B, n)``."""

    y: Tensor
    unit: Tensor
    penalty: Penalty

    def start(self) -> Differences:
        return self.start_at(self.y)

    def start_at(self, x: Tensor) -> Differences:
        v = x.diff()
        return Differences(v, torch.zeros_like(v))

    def advance(self, state: Differences, first: int, count: int) -> Differences:
        strength, profile, (size, weights, _), *_ = self.penalty
        steps = torch.arange(first, first + count, dtype=strength.dtype, device=strength.device)
        floors = strength[:, None] * floor_at(steps)
        profile, weights = (None if x is None else x.flatten(1) for x in (profile, weights))
        return Differences(
            *_ops.gstv(self.y.diff(), state.v, strength, profile, weights, floors, size[2])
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


def in_own_unit(y: Tensor, penalty: Penalty) -> tuple[Tensor, Tensor, Penalty]:
    """The fields of either solver."""
    y, unit = normalise(y)
    return y, unit, penalty._replace(strength=penalty.strength / unit)
