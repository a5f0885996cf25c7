"""A call with neither ``iters`` nor ``tol``: the usual steps, and more where they are needed.

A sample has settled once its last round of steps has moved it by little beside its noise. The first
look is at the last quarter of the usual steps. Each further round adds half as many again.
"""

from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .. import _ops
from .._terms.bundles import select, tensors
from .._terms.fields import per_sample, rms
from .._terms.operands import Steps
from .admm.staged import Staged
from .loop import warn_unconverged
from .protocol import Solver

MOST_STEPS = 5000

# Of the noise level. An error that falls as one over the steps is three times the move, or less.
_SETTLED_MOVE = 0.01
_STAGES = 10  # in a round
_SHORTEST_STAGE = 12


def settle(solver: Solver, iters: int, noise: Tensor) -> Tensor:
    """``noise (B,)`` is in the units of the solution. Values must be readable."""
    last_quarter = Steps(iters - iters // 4, iters // 4)
    state = solver.advance(solver.start(), Steps(0, last_quarter.first))
    before = solver.solution(state).detach()
    state = solver.advance(state, last_quarter)
    result = x = solver.solution(state)

    active = torch.arange(len(x))
    taken = iters
    # NaN compares as false, so a sample that holds one is done at once.
    while (moving := _move(x, before, noise) > _SETTLED_MOVE).any():
        if taken >= MOST_STEPS:
            warn_unconverged(
                f"{int(moving.sum())} of {len(result)} samples had not settled after {taken} "
                "steps; pass tol= to go on, or iters= to stop sooner."
            )
            break
        solver, state, active, noise, before = select((solver, state, active, noise, x), moving)
        stage = max(taken // (2 * _STAGES), _SHORTEST_STAGE)
        state = _round(solver, state, Steps(taken, stage))
        taken += _STAGES * stage
        x = solver.solution(state)
        result = result.index_copy(0, active, x)
    return result


def _move(x: Tensor, before: Tensor, noise: Tensor) -> Tensor:
    return rms((x.detach() - before.detach()) / per_sample(noise, x))


def _round(solver: Solver, state: Any, stage: Steps) -> Any:
    recorded = _ops.tracked(tensors((solver, state))) and not _ops.transforming()
    for index in range(_STAGES):
        arguments = (solver, state, stage, index / (_STAGES - 1))
        if recorded:  # Thousands of saved steps would not fit in memory.
            state = checkpoint(_stage, *arguments, use_reentrant=False, preserve_rng_state=False)
        else:
            state = _stage(*arguments)
        stage = Steps(stage.first + stage.length, stage.length)
    return state


def _stage(solver: Solver, state: Any, steps: Steps, phase: float) -> Any:
    if isinstance(solver, Staged):
        return solver.advance_in_sweep(state, steps, phase)
    return solver.advance(state, steps)
