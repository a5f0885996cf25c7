"""Running a solver for a number of steps, or until each sample has converged."""

import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._terms.bundles import Bundle, map_tensors, tensors
from .._terms.fields import empty, rms
from .._terms.operands import Steps
from .protocol import Solver

_STRIDE = 10  # Steps between looks at the change, which cost a read-back.


class ConvergenceWarning(UserWarning):
    """A call with ``tol`` reached ``iters`` first."""


def unroll(solver: Solver, iters: int) -> Tensor:
    return solver.solution(solver.advance(solver.start(), Steps(0, iters)))


def iterates(solver: Solver, iters: int) -> Iterator[Tensor]:
    """The solution after each step."""
    state = solver.start()
    for step in range(iters):
        state = solver.advance(state, Steps(step, 1))
        yield solver.solution(state)


def converge(solver: Solver, iters: int, tol: float) -> Any:
    """The state of each sample once its steps change it by less than ``tol``, on average.

    The change is the RMS over each part of the state, relative to the standard deviation of ``y``.
    """
    y = solver.y.flatten(1)
    limit = torch.maximum(tol * y.std(1, correction=0), _rounding(y))
    state = solver.start()
    result = map_tensors(empty, state)
    active = torch.arange(len(y), device=y.device)
    for first in range(0, iters, _STRIDE):
        steps = Steps(first, min(_STRIDE, iters - first))
        previous = state
        state = solver.advance(state, steps)
        # NaN compares as false, so a sample that holds one is done at once.
        moving = _change(state, previous) > steps.length * limit
        if not moving.all():
            _scatter(result, active, state)
            solver, state, active, limit = _select((solver, state, active, limit), moving)
            if len(active) == 0:
                return result
    warn_unconverged(f"{len(active)} of {len(y)} samples", iters, tol)
    _scatter(result, active, state)
    return result


def warn_unconverged(what: str, iters: int, tol: float) -> None:
    message = f"{what} did not reach tol={tol:g} in {iters} steps; pass a larger iters or tol."
    warnings.warn(message, ConvergenceWarning, stacklevel=2)


def _change(state: object, previous: object) -> Tensor:
    pairs = zip(tensors(state), tensors(previous), strict=True)
    return torch.stack([rms(new - old) for new, old in pairs]).amax(0)


def _rounding(x: Tensor) -> Tensor:
    """The change in a step that rounding alone keeps up: the tightest tolerance there is."""
    return torch.finfo(x.dtype).eps * rms(x)


def _select(bundle: Bundle, rows: Tensor) -> Bundle:
    return map_tensors(lambda x: x[rows], bundle)


def _scatter(result: object, rows: Tensor, state: object) -> None:
    for whole, part in zip(tensors(result), tensors(state), strict=True):
        whole[rows] = part
