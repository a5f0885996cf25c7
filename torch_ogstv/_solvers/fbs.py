"""Forward-backward splitting for Moreau-enhanced TV."""

from typing import NamedTuple

from torch import Tensor

from .. import _ops
from .._terms.fields import as_field
from .._terms.normalisation import Normalisation
from .._terms.operands import Course, Steps
from .protocol import Run, run_in_parts
from .weighted import WeightedTV


class MoreauTV(NamedTuple):
    """Selesnick's iteration (22), on rows ``(B, n)``, in the norm of any weights."""

    y: Tensor  # bridged across any gaps
    normalisation: Normalisation
    data: Tensor  # with what they hide
    tv: Tensor | WeightedTV  # just lam, if there are no weights
    nonconvexity: Tensor  # (B, 1)

    def start(self) -> Tensor:
        """The paper starts at zero, from where its first step is plain TV."""
        if isinstance(self.tv, WeightedTV):
            return self.tv.prox(self.data)
        return _ops.tv(self.data, self.tv)[0]

    def start_at(self, x: Tensor) -> Tensor:
        return self.normalisation.enter(x).flatten(1)

    def units(self) -> Normalisation:
        return self.normalisation

    def run(self, x: Tensor | None, steps: Steps, course: Course) -> Run:
        if isinstance(self.tv, WeightedTV):
            return run_in_parts(self, x, steps, course)
        operands = (self.data, self.normalisation, x, self.tv, self.nonconvexity, steps.length)
        result, move, deviation, state = _ops.run_fbs(*operands, course)
        return Run(result, move, deviation, state if course.keeps else None)

    def advance(self, x: Tensor, steps: Steps) -> Tensor:
        if not isinstance(self.tv, WeightedTV):
            operands = (self.data, None, x, self.tv, self.nonconvexity, steps.length)
            return _ops.run_fbs(*operands, Course(0, keeps=True))[-1]
        for _ in steps.numbers():
            scaled = self.nonconvexity * x
            x = self.tv.prox(self.data + (scaled - self.tv.prox(scaled)))
        return x

    def solution(self, x: Tensor) -> Tensor:
        return self.normalisation.leave(as_field(x))

    def linearised(self, x: Tensor) -> tuple["MoreauTV", Tensor]:
        return self, x  # A step shrinks every change by the nonconvexity, or more.
