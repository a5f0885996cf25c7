"""What a run gives, and what `functional.solve` makes of that, to be given back as a start."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch import Tensor

from .._ops import readable, register_pytree
from .._terms.bundles import Outline, tensors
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
    data: tuple[Tensor, ...]  # copies of y and any mask, if they can be compared without a stall

    @staticmethod
    def of(problem: Problem, earlier: "Survey | None") -> "Survey":
        data = tensors((problem.y, problem.hiding_mask()))
        if not all(map(readable, data)):
            return Survey(problem.statistics(), ())
        if earlier is not None and len(earlier.data) == len(data):
            pairs = zip(earlier.data, data, strict=True)
            if all(readable(a) and a.dtype == b.dtype and a.equal(b) for a, b in pairs):
                return earlier
        return Survey(problem.statistics(), tuple(x.detach().clone() for x in data))


class Origin(NamedTuple):
    """All of a state that is not a tensor."""

    signature: Signature
    taken: int  # the number of the next step
    outline: Outline  # of the solver's state, its units, the `Survey` and any operator's norm


@dataclass(frozen=True, eq=False)
class State:
    tensors: tuple[Tensor, ...]
    origin: Origin

    def __repr__(self) -> str:
        return f"<state of {len(self.tensors)} tensors>"


@dataclass(frozen=True, eq=False)
class Solution:
    """A layer's result, and how its solver ended. It is a pytree of tensors.

    Attributes:
        x: what the layer returns.
        steps: for each sample, how many steps this call took. A direct method takes none.
        converged: for each sample, whether it met ``tol`` or, without one, a default call's test.
        algorithm: ``"exact"``, ``"explicit"``, ``"mm"``, ``"fbs"``, ``"projection"``, ``"admm"``
            or ``"fista"``.
        state: opaque. Pass the whole solution as a ``start`` to go on from it.
    """

    x: Tensor
    steps: Tensor
    converged: Tensor
    algorithm: str
    state: State

    def detach(self) -> "Solution":
        """The same solution, cut from the graph."""
        state = State(tuple(x.detach() for x in self.state.tensors), self.state.origin)
        return replace(self, x=self.x.detach(), state=state)


register_pytree(
    State,
    flatten=lambda state: (list(state.tensors), state.origin),
    unflatten=lambda tensors, origin: State(tuple(tensors), origin),
)
register_pytree(
    Solution,
    flatten=lambda s: ([s.x, s.steps, s.converged, s.state], s.algorithm),
    unflatten=lambda parts, algorithm: Solution(parts[0], parts[1], parts[2], algorithm, parts[3]),
)
