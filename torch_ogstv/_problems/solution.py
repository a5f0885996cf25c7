"""What a run gives, and what `functional.solve` makes of that, to be given back as a start."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._ops import Deferred, deferrable, evaluated, register_pytree
from .._terms.bundles import Outline, map_tensors, tensors
from .._terms.normalisation import Span
from .._terms.statistics import Statistics
from .base import Problem

Signature = tuple[tuple[str, Any], ...]  # by name, what makes up a kind of problem


class Result(NamedTuple):
    """What a run of a plan gives, on fields. A formula, or a run for ``x`` alone, has no more."""

    x: Tensor
    algorithm: str
    steps: Tensor | None = None
    converged: Tensor | None = None
    taken: int = 0  # the number of the next step
    state: Any = None  # the solver's, and its units
    easy: bool = False  # whether it is known that every sample converged, and so is finite


class Survey(NamedTuple):
    """The data's statistics, which cost a third of a step, and so are kept for the next stage."""

    statistics: Statistics
    span: Span | None = None  # This and the next are kept if the data can be compared at once.
    data: tuple[Tensor, ...] = ()  # copies of y and any mask

    @staticmethod
    def of(problem: Problem, earlier: "Survey | None") -> "Survey":
        data = tensors((problem.y, problem.hiding_mask()))
        if not deferrable(data):
            return Survey(problem.statistics())
        if earlier is not None and _equal(earlier.data, data):
            return earlier
        copies = tuple(x.detach().clone() for x in data)
        return Survey(problem.statistics(), Span.of(problem.y), copies)


def _equal(copies: Sequence[Tensor], data: Sequence[Tensor]) -> bool:
    """NumPy takes a third of the time of ``torch.equal``."""
    if len(copies) != len(data) or not deferrable(copies):
        return False
    return all(
        a.dtype == b.dtype and np.array_equal(a.numpy(force=True), b.numpy(force=True))
        for a, b in zip(copies, data, strict=True)
    )


class Verdict(NamedTuple):
    steps: Tensor
    converged: Tensor

    @staticmethod
    def of(result: Result) -> "Verdict":
        assert result.steps is not None
        assert result.converged is not None
        return Verdict(result.steps, result.converged)


class Report(NamedTuple):
    """A `Result`, laid out as the user's data is."""

    x: Tensor | Deferred[Tensor]
    verdict: Verdict | Deferred[Verdict]
    algorithm: str
    taken: int
    state: Any

    @staticmethod
    def of(result: Result) -> "Report":
        return Report(result.x, Verdict.of(result), result.algorithm, result.taken, result.state)


@dataclass(frozen=True, eq=False)
class State:
    """The solver's state with its units, the `Survey`, and any operator's norm."""

    parts: tuple[Any, ...]  # those three; or with an outline, their leaves, as a transform has them
    signature: Signature
    taken: int  # the number of the next step
    outline: Outline | None = None

    @property
    def held(self) -> tuple[Any, ...]:
        return self.parts if self.outline is None else self.outline.fill(self.parts)

    @property
    def tensors(self) -> list[Tensor]:
        return tensors(self.parts) if self.outline is None else list(self.parts)

    def __repr__(self) -> str:
        return f"<state of {len(self.tensors)} tensors>"


@dataclass(frozen=True, eq=False)
class Solution:
    """A layer's result, and how its solver ended. `functional.solve` returns it.

    It is a pytree of tensors. Pass it as the ``start`` of another call to go on from it.

    Attributes:
        algorithm: ``"exact"``, ``"explicit"``, ``"mm"``, ``"fbs"``, ``"projection"``, ``"admm"``
            or ``"fista"``.
        state: opaque, and not for storage: a later release may refuse it.

    Example:
        >>> import torch
        >>> import torch_ogstv.functional as F
        >>> solution = F.solve(F.ogstv2d, torch.rand(2, 16, 16), 0.02, iters=3)
        >>> solution.algorithm, solution.steps, solution.converged
        ('admm', tensor([3, 3]), tensor([False, False]))
    """

    _x: Tensor | Deferred[Tensor]
    _verdict: Verdict | Deferred[Verdict]
    algorithm: str
    state: State

    @property
    def x(self) -> Tensor:
        """What the layer returns."""
        return evaluated(self._x)

    @property
    def steps(self) -> Tensor:
        """For each sample, how many steps this call took. A direct method takes none."""
        return evaluated(self._verdict).steps

    @property
    def converged(self) -> Tensor:
        """For each sample, whether it met ``tol`` or, without one, a default call's test."""
        return evaluated(self._verdict).converged

    def detach(self) -> "Solution":
        """The same solution, cut from the graph."""
        state = replace(self.state, parts=map_tensors(Tensor.detach, self.state.parts))
        return Solution(self.x.detach(), evaluated(self._verdict), self.algorithm, state)

    def __repr__(self) -> str:
        names = ("x", "steps", "converged", "algorithm", "state")
        return f"Solution({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"


register_pytree(
    State,
    flatten=lambda s: (s.tensors, (s.signature, s.taken, s.outline or Outline.of(s.parts))),
    unflatten=lambda parts, rest: State(tuple(parts), *rest),
)
register_pytree(
    Solution,
    flatten=lambda s: ([s.x, s.steps, s.converged, s.state], s.algorithm),
    unflatten=lambda parts, algorithm: Solution(
        parts[0], Verdict(*parts[1:3]), algorithm, parts[3]
    ),
)
