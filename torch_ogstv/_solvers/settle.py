"""A call with neither ``iters`` nor ``tol``: the usual steps, and more where they are needed.

A sample has settled once its last round of steps has moved it by little beside its noise. The first
look is at the last quarter of the usual steps. Each further round adds half as many again.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .. import _ops
from .._terms.bundles import select, tensors
from .._terms.operands import Iterations, Steps
from .loop import Run, distance, warn_unconverged
from .protocol import Solver
from .staged import Staged

MOST_STEPS = 5000

# Of the noise level. An error that falls as one over the steps is three times the move, or less.
_SETTLED_MOVE = 0.01
_FINEST = 1 / 8  # of the noise level, for a result that is all but flat,
_FINE_STEPS = 1000  # during this many steps
_STAGES = 10  # in a sweep of rho, and at most in any round
_SHORTEST_STAGE = 12


def first_watch(iters: int) -> Iterations:
    return Iterations(iters, window=iters // 4)


def settle(run: Run, noise: Tensor, make_solver: Callable[[], Solver], iters: int) -> Tensor:
    """Go on from a run with `first_watch`.

    ``noise (B,)`` is in the units of the result. Values must be readable.
    """
    result = run.x
    moving = _is_moving(result, run.move, noise, iters)
    if not moving.any():
        return result

    active, noise, x = select((torch.arange(len(result)), noise, result), moving)
    if run.end is None:  # The samples that go on take the usual steps again.
        solver = select(make_solver(), moving)
        state = _saving_little(solver.advance, solver, solver.start(), Steps(0, iters))
    else:
        solver, state = select(run.end, moving)
    taken = iters
    while True:
        state, taken = _round(solver, state, taken)
        before = x
        x = solver.solution(state)
        result = result.index_copy(0, active, x)
        moving = _is_moving(x, distance(x, before), noise, taken)
        if not moving.any():
            return result
        if taken >= MOST_STEPS:
            warn_unconverged(
                f"{int(moving.sum())} of {len(result)} samples had not settled after {taken} "
                "steps; pass tol= to go on, or iters= to stop sooner."
            )
            return result
        solver, state, active, noise, x = select((solver, state, active, noise, x), moving)


def _is_moving(x: Tensor, move: Tensor, noise: Tensor, taken: int) -> Tensor:
    scale = noise
    if taken < _FINE_STEPS:
        # What is left in a nearly flat result may be all error, and so may its gradient for lam.
        relief = x.detach().flatten(1).std(1, correction=0)
        scale = relief.clamp(_FINEST * noise, noise)
    # NaN compares as false, so a sample that holds one is done at once.
    return move > _SETTLED_MOVE * scale


def _round(solver: Solver, state: Any, taken: int) -> tuple[Any, int]:
    """The state, and the count of steps taken, after one more round."""
    length = max(taken // (2 * _STAGES), _SHORTEST_STAGE)
    stages = _STAGES if isinstance(solver, Staged) else math.ceil(taken // 2 / length)
    for index in range(stages):
        stage = Steps(taken + index * length, length)
        if isinstance(solver, Staged):
            phase = index / (_STAGES - 1)
            state = _saving_little(solver.advance_in_sweep, solver, state, stage, phase)
        else:
            state = _saving_little(solver.advance, solver, state, stage)
    return state, taken + stages * length


def _saving_little(advance: Callable[..., Any], solver: Solver, *arguments: Any) -> Any:
    """Thousands of saved steps would not fit in memory, so a backward pass takes them again."""
    if not _ops.tracked(tensors(solver)) or _ops.transforming():
        return advance(*arguments)
    return checkpoint(advance, *arguments, use_reentrant=False, preserve_rng_state=False)
