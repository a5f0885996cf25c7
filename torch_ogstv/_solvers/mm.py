"""Majorisation-minimisation for group-sparse TV and for overlapping-group shrinkage."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _ops
from .._terms.fields import absent, as_field, within
from .._terms.jumps import divergence
from .._terms.normalisation import Normalisation
from .._terms.operands import Course, Jumps, Steps
from .._terms.penalty import Penalty, RowPenalty
from .protocol import LIMIT_STEP, Run, Solver
from .units import of_order_one, without_offset


def epsilons_of(strength: Tensor, steps: Steps) -> Tensor:
    """What each step adds to the entries of a group, in quadrature: ``(B, steps)``."""
    return strength[:, None] * _ops.decays(steps, strength).T


def mm_step(solver: Solver, state: Any) -> Tensor:
    """The solution after one step with no smoothing."""
    return solver.solution(solver.advance(state, LIMIT_STEP))


class GroupSparseTV(NamedTuple):
    """Selesnick and Chen's iteration, on rows ``y (B, n)``."""

    y: Tensor
    entry: Normalisation | None  # if y has yet to be normalised
    normalisation: Normalisation
    penalty: RowPenalty
    dy: Tensor  # once it has been

    @staticmethod
    def of(y: Tensor, penalty: Penalty, span: Normalisation | None) -> "GroupSparseTV":
        units, penalty = of_order_one(y, penalty, span, centred=True)
        return GroupSparseTV(y.flatten(1), units, units, RowPenalty.of(penalty), absent(y))

    def entered(self) -> "GroupSparseTV":
        if self.entry is None:
            return self
        rows = self.entry.enter(as_field(self.y)).flatten(1)
        return self._replace(y=rows, entry=None, dy=rows.diff())

    def run(self, state: Jumps | None, steps: Steps, course: Course) -> Run:
        operands = (as_field(self.y), self.entry, self.normalisation, state, self.penalty)
        x, move, deviation, *found = _ops.run_gstv(*operands, steps, course)
        return Run(x, move, deviation, Jumps(*found) if course.keeps else None)

    def start(self) -> Jumps:
        return _without_dual(self.dy)

    def start_at(self, x: Tensor) -> Jumps:
        return _without_dual(self.normalisation.enter(x).flatten(1).diff())

    def units(self) -> tuple[Normalisation, ...]:
        return (without_offset(self.normalisation),) * len(Jumps._fields)

    def advance(self, state: Jumps, steps: Steps) -> Jumps:
        epsilons = epsilons_of(self.penalty.strength, steps)
        return Jumps(*_ops.gstv(self.dy, state.v, self.penalty, epsilons))

    def estimate(self, state: Jumps) -> Tensor:
        return self.y + divergence(state.z)

    def solution(self, state: Jumps) -> Tensor:
        return self.normalisation.leave(as_field(self.estimate(state)))

    def shifted(self, change: Tensor) -> "GroupSparseTV":
        return self._replace(y=self.y + change, dy=self.dy + change.diff())

    def weighted(self, factor: Tensor | float) -> "GroupSparseTV":
        return self._replace(penalty=self.penalty._replace(strength=self.penalty.strength / factor))

    def without_data(self) -> "GroupSparseTV":
        return self._replace(y=torch.zeros_like(self.y), dy=torch.zeros_like(self.dy))

    def linearised(self, state: Jumps) -> tuple["GroupSparseTV", Jumps]:
        """With the ``dy`` for which the next step lets no entry of ``v`` grow."""
        held = within(self.advance(state, LIMIT_STEP).v, state.v)
        z = held * self.penalty.on_fields().majoriser_weights(as_field(state.v)).flatten(1)
        dy = held - divergence(z).diff()
        return self._replace(dy=dy), state


def _without_dual(v: Tensor) -> Jumps:
    """A step does not read ``z``."""
    return Jumps(v, z=v.new_zeros(()).expand_as(v))


class Shrinkage(NamedTuple):
    """Chen and Selesnick's iteration, on fields. A group that is zero in ``y`` is rightly stuck."""

    y: Tensor
    entry: Normalisation | None  # if y has yet to be normalised
    normalisation: Normalisation
    penalty: Penalty

    @staticmethod
    def of(y: Tensor, penalty: Penalty, span: Normalisation | None) -> "Shrinkage":
        normalisation, penalty = of_order_one(y, penalty, span, centred=False)
        return Shrinkage(y, normalisation, normalisation, penalty)

    def entered(self) -> "Shrinkage":
        return self if self.entry is None else self._replace(y=self.entry.enter(self.y), entry=None)

    def start(self) -> Tensor:
        return self.y

    def start_at(self, x: Tensor) -> Tensor:
        """MM is slow to revive a small group, so an entry below half of ``y`` starts from ``y``."""
        x = self.normalisation.enter(x)
        return torch.where(x.abs() < 0.5 * self.y.abs(), self.y, x)

    def units(self) -> Normalisation:
        return self.normalisation

    def run(self, x: Tensor | None, steps: Steps, course: Course) -> Run:
        operands = (self.y, self.entry, self.normalisation, x, self.penalty, steps.length, course)
        result, move, deviation, state = _ops.run_mm(*operands)
        return Run(result, move, deviation, state if course.keeps else None)

    def advance(self, x: Tensor, steps: Steps) -> Tensor:
        return _ops.run_mm(self.y, None, None, x, self.penalty, steps.length, Course(0, True))[-1]

    def estimate(self, x: Tensor) -> Tensor:
        return x

    def solution(self, x: Tensor) -> Tensor:
        return self.normalisation.leave(x)

    def shifted(self, change: Tensor) -> "Shrinkage":
        return self._replace(y=self.y + change)

    def weighted(self, factor: Tensor | float) -> "Shrinkage":
        return self._replace(penalty=self.penalty.divided_by(factor))

    def without_data(self) -> "Shrinkage":
        return self._replace(y=torch.zeros_like(self.y))

    def linearised(self, x: Tensor) -> tuple["Shrinkage", Tensor]:
        return self._replace(y=self.penalty.without_growth(self.y, x)), x
