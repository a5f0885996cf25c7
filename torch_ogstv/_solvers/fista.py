"""Dual projection for plain TV denoising.

It takes about four times the steps of ADMM, but a step needs no solve and costs far less.
"""

from typing import NamedTuple

from torch import Tensor

from .. import _ops
from .._terms.bundles import map_tensors
from .._terms.differences import differences_transposed
from .._terms.normalisation import Normalisation
from .._terms.operands import Course, Dual, Steps
from .._terms.penalty import Penalty
from .protocol import Run
from .units import without_offset


class Progress(NamedTuple):
    dual: Dual
    taken: int  # steps


class DualProjection(NamedTuple):
    """Beck and Teboulle's iteration, on images or volumes."""

    y: Tensor
    entry: Normalisation | None  # if y has yet to be normalised
    normalisation: Normalisation
    penalty: Penalty
    axes: int
    derivative: _ops.Derivative

    def entered(self) -> "DualProjection":
        return self if self.entry is None else self._replace(y=self.entry.enter(self.y), entry=None)

    def start(self) -> Progress:
        batch, channels, *space = self.y.shape
        zeros = self.y.new_zeros(batch, self.axes * channels, *space)
        return Progress(Dual(zeros, zeros), taken=0)

    def units(self) -> tuple[tuple[Normalisation, ...], None]:
        return (without_offset(self.normalisation),) * len(Dual._fields), None

    def run(self, state: Progress | None, steps: Steps, course: Course) -> Run:
        return self._run(state, steps, course, self.normalisation)

    def advance(self, state: Progress, steps: Steps) -> Progress:
        progress: Progress = self._run(state, steps, Course(0, keeps=True), exit=None).state
        return progress

    def solution(self, state: Progress) -> Tensor:
        if self.derivative.settled:
            return self.run(state, Steps(state.taken, 0), Course(0, keeps=False)).x
        return self.normalisation.leave(self.y - differences_transposed(state.dual.p, self.axes))

    def _run(
        self, state: Progress | None, steps: Steps, course: Course, exit: Normalisation | None
    ) -> Run:
        dual, derivative = None if state is None else state.dual, self.derivative
        if derivative.settled:
            dual = map_tensors(Tensor.detach, dual)
            derivative = derivative._replace(settled=max(derivative.settled, steps.stop))
        operands = (self.y, self.entry, exit, dual, self.penalty, self.axes, steps, course)
        x, move, deviation, p, q = _ops.run_fista(*operands, derivative)
        return Run(x, move, deviation, Progress(Dual(p, q), steps.stop) if course.keeps else None)
