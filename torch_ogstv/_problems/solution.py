"""What a run gives, and what `functional.solve` makes of that, to be given back as a start."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._ops import forward_mode, readable, register_pytree, transforming
from .._terms.bundles import Outline, map_tensors, tensors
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
    all_converged: bool = False  # whether that is known, so that the result is finite
    has_read: bool = False  # whether the run has had to wait for its device


class Survey(NamedTuple):
    """The data's statistics, which cost a third of a step, and so are kept for the next stage.

    Only the values can show that the data is the same, so this serves where they can be read.
    """

    statistics: Statistics
    data: tuple[Tensor, ...]  # copies of y and any mask

    @staticmethod
    def of(problem: Problem, earlier: "Survey | None") -> "Survey | None":
        data = tensors((problem.y, problem.hiding_mask()))
        if transforming() or forward_mode() or not all(map(readable, data)):
            return None
        if earlier is not None and all(map(_equal, earlier.data, data)):
            return earlier
        with torch.inference_mode(False):  # A later stage may have to save them.
            return Survey(problem.statistics(), tuple(x.detach().clone() for x in data))


def _equal(copy: Tensor, x: Tensor) -> bool:
    """NumPy takes a third of the time of ``torch.equal``."""
    comparable = readable(copy) and copy.dtype == x.dtype
    return comparable and np.array_equal(copy.numpy(force=True), x.numpy(force=True))


@dataclass(frozen=True, eq=False)
class State:
    """The solver's state with its units, the `Survey`, and what is known of any operator."""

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
        x: what the layer returns.
        steps: for each sample, how many steps this call took. A direct method takes none.
        converged: for each sample, whether it met ``tol`` or, without one, a default call's test.
        algorithm: ``"exact"``, ``"explicit"``, ``"mm"``, ``"fbs"``, ``"projection"``, ``"admm"``
            or ``"primal-dual"``.
        state: opaque, and not for storage: a later release may refuse it.

    Example:
        >>> import torch
        >>> import torch_ogstv.functional as F
        >>> solution = F.solve(F.ogstv2d, torch.rand(2, 16, 16), 0.02, iters=3)
        >>> solution.algorithm, solution.steps, solution.converged
        ('admm', tensor([3, 3]), tensor([False, False]))
    """

    x: Tensor
    steps: Tensor
    converged: Tensor
    algorithm: str
    state: State

    def detach(self) -> "Solution":
        """The same solution, cut from the graph."""
        state = replace(self.state, parts=map_tensors(Tensor.detach, self.state.parts))
        return replace(self, x=self.x.detach(), state=state)


register_pytree(
    State,
    flatten=lambda s: (s.tensors, (s.signature, s.taken, s.outline or Outline.of(s.parts))),
    unflatten=lambda parts, rest: State(tuple(parts), *rest),
)
register_pytree(
    Solution,
    flatten=lambda s: ([s.x, s.steps, s.converged, s.state], s.algorithm),
    unflatten=lambda parts, algorithm: Solution(parts[0], parts[1], parts[2], algorithm, parts[3]),
)
