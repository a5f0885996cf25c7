"""Running a solver for a number of steps, or until each sample has converged."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._ops import readable, transforming
from .._terms.bundles import map_tensors, select, tensors
from .._terms.fields import empty, rms
from .._terms.normalisation import normalise
from .._terms.operands import Iterations, Steps
from .._warning import warn
from .protocol import Solver

_STRIDE = 10  # Steps between looks at the change, which cost a read-back.
_LONGEST_APPROACH = 5000
_BLIND_APPROACH = 4  # times the usual steps


class ConvergenceWarning(UserWarning):
    """A result or a gradient is further from the minimiser's than the call asked for."""


def unroll(solver: Solver, iters: int) -> Tensor:
    return solver.solution(solver.advance(solver.start(), Steps(0, iters)))


class Run(NamedTuple):
    x: Tensor
    move: Tensor  # the `distance` that the watched steps moved x
    end: tuple[Solver, Any] | None = None  # the solver and its state, if they were kept


def watched_run(solver: Solver, iterations: Iterations) -> Run:
    if iterations.window == 0:
        x = unroll(solver, iterations.length)
        return Run(x, x.new_zeros(x.shape[0]))
    last = Steps(iterations.length - iterations.window, iterations.window)
    state = solver.advance(solver.start(), Steps(0, last.first))
    before = solver.solution(state).detach()
    state = solver.advance(state, last)
    x = solver.solution(state)
    return Run(x, distance(x, before), end=(solver, state))


def distance(x: Tensor, other: Tensor) -> Tensor:
    """The RMS difference in each sample, at any scale, with no gradient."""
    difference, scale = normalise(x.detach() - other.detach())
    return scale * rms(difference)


def iterates(solver: Solver, iters: int) -> Iterator[Tensor]:
    """The solution after each step."""
    state = solver.start()
    for step in range(iters):
        state = solver.advance(state, Steps(step, 1))
        yield solver.solution(state)


def converge(solver: Solver, state: Any, steps: Steps, limit: Tensor) -> tuple[Any, int]:
    """Advance each sample until its steps change it by less than ``limit (B,)``, on average.

    The change is the RMS over each part of the state. Returns the state, and the count of samples
    that used up the steps first.
    """
    limit = torch.maximum(limit, _rounding(solver.y))
    result = map_tensors(empty, state)
    active = torch.arange(len(limit), device=limit.device)
    stop = steps.first + steps.length
    for first in range(steps.first, stop, _STRIDE):
        stride = Steps(first, min(_STRIDE, stop - first))
        previous = state
        state = solver.advance(state, stride)
        # NaN compares as false, so a sample that holds one is done at once.
        moving = _change(state, previous) > stride.length * limit
        del previous  # It would be a third state beside the result.
        if not moving.all():
            _scatter(result, active, state)
            solver, state, active, limit = select((solver, state, active, limit), moving)
            if len(active) == 0:
                return result, 0
    _scatter(result, active, state)
    return result, len(active)


def approach(solver: Solver, limit: Tensor, usual_steps: int) -> Any:
    """The state that `converge` ends in or, if values cannot be read, that of a long run."""
    if transforming() or not readable(solver.y):
        return solver.advance(solver.start(), Steps(0, _BLIND_APPROACH * usual_steps))
    state, _ = converge(solver, solver.start(), Steps(0, _LONGEST_APPROACH), limit)
    return state


def warn_unconverged(message: str) -> None:
    warn(message, ConvergenceWarning)


def _change(state: object, previous: object) -> Tensor:
    pairs = zip(tensors(state), tensors(previous), strict=True)
    return torch.stack([_rms_between(new, old) for new, old in pairs]).amax(0)


def _rms_between(new: Tensor, old: Tensor) -> Tensor:
    """`rms`, in place: its second temporary would set the peak memory of a call with ``tol``."""
    return (new - old).square_().flatten(1).mean(1).sqrt()


def _rounding(x: Tensor) -> Tensor:
    """The change in a step that rounding alone keeps up: the tightest tolerance there is."""
    return torch.finfo(x.dtype).eps * rms(x)


def _scatter(result: object, rows: Tensor, state: object) -> None:
    for whole, part in zip(tensors(result), tensors(state), strict=True):
        whole[rows] = part
