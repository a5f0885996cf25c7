"""What the loop asks of a solver."""

from typing import Any, Protocol, Self

from torch import Tensor

from .._terms.operands import Steps

# One step, so late that everything that depends on a step's number is at its limit.
LIMIT_STEP = Steps(first=1_000_000, length=1)


class Solver(Protocol):
    """A bundle of constants and of tensors whose first axis is the batch.

    Its state is another such bundle. The loop relies on this to drop the samples that are done.
    """

    @property
    def y(self) -> Tensor:
        """The data, in the units of the state."""

    def start(self) -> Any: ...

    def advance(self, state: Any, steps: Steps) -> Any: ...

    def solution(self, state: Any) -> Tensor:
        """The state's ``x`` as a field, in the units of the problem."""


class Resumable(Solver, Protocol):
    """A solver whose state can be handed on to another of its kind."""

    def units(self) -> Any:
        """Those of its state, as `units.converted` takes them."""


class Primal(Resumable, Protocol):
    """Any but dual projection: it can start from a guess, and run to a ``tol``."""

    def start_at(self, x: Tensor) -> Any:
        """The state for a first guess, which is a field in the units of the problem."""

    def linearised(self, state: Any) -> tuple[Self, Any]:
        """A nearby solver and state, at which the powers of a step's derivative do not grow."""


class Retunable(Primal, Protocol):
    """ADMM, whose ``rho`` may change on the way."""

    def retuned(self, factor: Tensor) -> Self:
        """The same problem, with ``rho`` times ``factor (B,)``."""
