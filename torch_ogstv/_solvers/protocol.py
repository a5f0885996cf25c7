"""What the loop asks of a solver."""

from typing import Any, NamedTuple, Protocol, Self, TypeVar

import torch
from torch import Tensor

from .._ops import progress
from .._terms.operands import Course, Steps

# One step, so late that everything that depends on a step's number is at its limit.
LIMIT_STEP = Steps(first=1_000_000, length=1)


class Solver(Protocol):
    """A bundle of constants and of tensors whose first axis is the batch.

    Its state is another such bundle. The loop relies on this to drop the samples that are done.

    A solver whose whole run is one operator has a method like `run`. It may also hold its data as
    that was given, to be normalised within the run, and then has a method like `entered`.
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


AnySolver = TypeVar("AnySolver", bound=Solver)


class Run(NamedTuple):
    x: Tensor  # the solution
    move: Tensor | None  # (B,): its RMS change over the course's window, if there is one
    deviation: Tensor | None  # (B,): its own, likewise
    state: Any  # if the course keeps it


def run(solver: Solver, state: Any, steps: Steps, course: Course) -> Run:
    """Take the steps from ``state``, or with ``None`` from the solver's own start."""
    whole = getattr(solver, "run", None)
    return (
        run_in_parts(solver, state, steps, course) if whole is None else whole(state, steps, course)
    )


def run_in_parts(solver: Solver, state: Any, steps: Steps, course: Course) -> Run:
    state, earlier, window = solver.start() if state is None else state, None, course.window
    if steps.length > window:
        state = solver.advance(state, Steps(steps.first, steps.length - window))
    if window:
        with torch.no_grad():
            earlier = solver.solution(state)
        state = solver.advance(state, Steps(steps.stop - window, window))
    x = solver.solution(state)
    if earlier is None:
        return Run(x, None, None, state)
    return Run(x, *progress(x.detach(), earlier.detach()), state)


def entered(solver: AnySolver) -> AnySolver:
    """The solver with its data normalised, as all but `run` need it."""
    enter = getattr(solver, "entered", None)
    return solver if enter is None else enter()
