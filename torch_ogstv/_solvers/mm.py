"""Majorisation-minimisation for group-sparse TV and for overlapping-group shrinkage."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _ops
from .._terms.fields import as_field, within
from .._terms.jumps import divergence
from .._terms.limits import FIRST_EPSILON
from .._terms.normalisation import Normalisation
from .._terms.operands import Steps
from .._terms.penalty import Penalty, RowPenalty
from .protocol import LIMIT_STEP, Solver
from .units import without_offset


def epsilons_of(strength: Tensor, steps: Steps) -> Tensor:
    """What each step adds to the entries of a group, in quadrature: ``(B, steps)``.

    MM cannot revive a group that is zero, and is slow to revive a small one. So the first step
    sees no entry below a fraction of ``lam``, and this help is halved at each step.
    """
    exponents = torch.arange(
        -steps.first, -steps.stop, -1, dtype=strength.dtype, device=strength.device
    )
    return torch.outer(strength, FIRST_EPSILON * exponents.exp2())


def mm_step(solver: Solver, state: Any) -> Tensor:
    """The solution after one step with no smoothing."""
    return solver.solution(solver.advance(state, LIMIT_STEP))


class Differences(NamedTuple):
    v: Tensor  # Dx
    z: Tensor  # the dual variable: x = y − Dᵀz


class GroupSparseTV(NamedTuple):
    """Selesnick and Chen's iteration, on rows ``y (B, n)``."""

    y: Tensor
    normalisation: Normalisation
    penalty: RowPenalty
    dy: Tensor

    @staticmethod
    def of(y: Tensor, penalty: Penalty) -> "GroupSparseTV":
        normalisation = Normalisation.around(y, penalty.strength)
        rows = normalisation.enter(y).flatten(1)
        return GroupSparseTV(
            rows, normalisation, RowPenalty.of(penalty.divided_by(normalisation.scale)), rows.diff()
        )

    def start(self) -> Differences:
        return _without_dual(self.dy)

    def start_at(self, x: Tensor) -> Differences:
        return _without_dual(self.normalisation.enter(x).flatten(1).diff())

    def units(self) -> tuple[Normalisation, ...]:
        return (without_offset(self.normalisation),) * len(Differences._fields)

    def advance(self, state: Differences, steps: Steps) -> Differences:
        epsilons = epsilons_of(self.penalty.strength, steps)
        return Differences(*_ops.gstv(self.dy, state.v, self.penalty, epsilons))

    def estimate(self, state: Differences) -> Tensor:
        return self.y + divergence(state.z)

    def solution(self, state: Differences) -> Tensor:
        return self.normalisation.leave(as_field(self.estimate(state)))

    def shifted(self, change: Tensor) -> "GroupSparseTV":
        return self._replace(y=self.y + change, dy=self.dy + change.diff())

    def without_data(self) -> "GroupSparseTV":
        return self._replace(y=torch.zeros_like(self.y), dy=torch.zeros_like(self.dy))

    def linearised(self, state: Differences) -> tuple["GroupSparseTV", Differences]:
        """With the ``dy`` for which the next step lets no entry of ``v`` grow."""
        held = within(self.advance(state, LIMIT_STEP).v, state.v)
        z = held * self.penalty.on_fields().majoriser_weights(as_field(state.v)).flatten(1)
        dy = held - divergence(z).diff()
        return self._replace(dy=dy), state


def _without_dual(v: Tensor) -> Differences:
    """A step does not read ``z``."""
    return Differences(v, z=v.new_zeros(()).expand_as(v))


class Shrinkage(NamedTuple):
    """Chen and Selesnick's iteration, on fields. A group that is zero in ``y`` is rightly stuck."""

    y: Tensor
    normalisation: Normalisation
    penalty: Penalty

    @staticmethod
    def of(y: Tensor, penalty: Penalty) -> "Shrinkage":
        normalisation = Normalisation.around_zero(y, penalty.strength)
        return Shrinkage(
            normalisation.enter(y), normalisation, penalty.divided_by(normalisation.scale)
        )

    def start(self) -> Tensor:
        return self.y

    def start_at(self, x: Tensor) -> Tensor:
        """MM is slow to revive a small group, so an entry below half of ``y`` starts from ``y``."""
        x = self.normalisation.enter(x)
        return torch.where(x.abs() < 0.5 * self.y.abs(), self.y, x)

    def units(self) -> Normalisation:
        return self.normalisation

    def advance(self, x: Tensor, steps: Steps) -> Tensor:
        for _ in steps.numbers():
            x = _ops.shrink(self.y, x, self.penalty)
        return x

    def estimate(self, x: Tensor) -> Tensor:
        return x

    def solution(self, x: Tensor) -> Tensor:
        return self.normalisation.leave(x)

    def shifted(self, change: Tensor) -> "Shrinkage":
        return self._replace(y=self.y + change)

    def without_data(self) -> "Shrinkage":
        return self._replace(y=torch.zeros_like(self.y))

    def linearised(self, x: Tensor) -> tuple["Shrinkage", Tensor]:
        return self._replace(y=self.penalty.without_growth(self.y, x)), x
