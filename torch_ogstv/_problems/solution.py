"""What `functional.solve` returns, and may be given back as a start."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch import Tensor

from .._ops import register_pytree
from .._terms.bundles import Outline

Signature = tuple[tuple[str, Any], ...]  # by name, what makes up a kind of problem


class Origin(NamedTuple):
    """All of a state that is not a tensor."""

    signature: Signature
    taken: int  # the number of the next step
    outline: Outline  # of the solver's state and its units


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
        algorithm: ``"exact"``, ``"explicit"``, ``"mm"``, ``"fbs"``, ``"projection"`` or ``"admm"``.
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
