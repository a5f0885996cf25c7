"""Running a solver for a number of steps, or until each sample has converged."""

import warnings
from collections.abc import Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from .protocol import Solver

Tree = TypeVar("Tree")

_STRIDE = 10  # Steps between looks at the change, which cost a read-back.


class ConvergenceWarning(UserWarning):
    """A call with ``tol`` reached ``iters`` first."""


def unroll(solver: Solver, iters: int) -> Tensor:
    return solver.solution(solver.advance(solver.start(), 0, iters))


def iterates(solver: Solver, iters: int) -> Iterator[Tensor]:
    """The solution after each step."""
    state = solver.start()
    for step in range(iters):
        state = solver.advance(state, step, 1)
        yield solver.solution(state)


def converge(solver: Solver, iters: int, tol: float) -> Any:
    """The state of each sample once its steps change it by less than ``tol``, on average.

    The change is the RMS over each part of the state, relative to the standard deviation of ``y``.
    """
    y = solver.y.flatten(1)
    limit = torch.maximum(tol * y.std(1, correction=0), rounding(y))
    state = solver.start()
    result, active = (
        tree_map_only(Tensor, lambda x: x.new_empty(x.shape), state),
        torch.arange(len(y), device=y.device),
    )
    for first in range(0, iters, _STRIDE):
        count = min(_STRIDE, iters - first)
        previous, state = state, solver.advance(state, first, count)
        pairs = zip(tensors(state), tensors(previous), strict=True)
        # NaN compares as false, so a sample that holds one is done at once.
        moving = torch.stack([rms(new - old) for new, old in pairs]).amax(0) > count * limit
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


def rms(x: Tensor) -> Tensor:
    return x.flatten(1).square().mean(1).sqrt()


def rounding(x: Tensor) -> Tensor:
    """The change in a step that rounding alone keeps up: the tightest tolerance there is."""
    return torch.finfo(x.dtype).eps * rms(x)


def tensors(tree: object) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


def _select(tree: Tree, rows: Tensor) -> Tree:
    return tree_map_only(Tensor, lambda x: x[rows], tree)


def _scatter(result: object, rows: Tensor, state: object) -> None:
    for whole, part in zip(tensors(result), tensors(state), strict=True):
        whole[rows] = part
