"""Running a solver for a number of steps, or until each sample has converged."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._ops import progress, readable, tracked, transforming
from .._terms.bundles import Outline, select, tensors
from .._terms.fields import rms
from .._terms.operands import Iterations, Steps
from .._warning import warn
from .protocol import Solver
from .schedule import Scheduled
from .stopping import Stationary, WithinNoise

_STRIDE = 10  # Steps between the looks of a tol, which cost a read-back.
_STAGES = 10  # in a round
_SHORTEST_STAGE = 12
_LONGEST_APPROACH = 5000
_BLIND_APPROACH = 4  # times the usual steps


class ConvergenceWarning(UserWarning):
    """A result or a gradient is further from the minimiser's than the call asked for."""


class Rule(NamedTuple):
    """When to apply a test: every ``stride`` steps at first, and then after each round.

    A round adds half as many steps again, and is one sweep of ADMM's ``rho``.
    """

    test: WithinNoise | Stationary
    stride: int
    first_round: int  # the step at which it begins
    most: int  # steps

    @staticmethod
    def of_tol(solver: Solver, limit: Tensor, usual_steps: int, most: int) -> "Rule":
        """No limit is tighter than the change that rounding alone keeps up."""
        limit = torch.maximum(limit, torch.finfo(solver.y.dtype).eps * rms(solver.y))
        first_round = usual_steps if isinstance(solver, Scheduled) else most
        return Rule(Stationary(limit, first_round), _STRIDE, first_round, most)


class Outcome(NamedTuple):
    x: Tensor
    state: Any
    steps: Tensor  # (B,)
    shortfall: Tensor  # (B,): that of the last test


def unroll(solver: Solver, iterations: Iterations) -> tuple[Tensor, Tensor]:
    """The solution, and the RMS distance that the steps in the window moved it."""
    length, window = iterations
    state = solver.advance(solver.start(), Steps(0, length - window))
    before = solver.solution(state)
    if window == 0:
        return before, before.new_zeros(before.shape[0])
    x = solver.solution(solver.advance(state, Steps(length - window, window)))
    move, _ = progress(x.detach(), before.detach())
    return x, move


def iterate(solver: Solver, state: Any, taken: int, rule: Rule) -> Outcome:
    """Go on from step ``taken``, dropping each sample once it is done. Values must be readable."""
    active = torch.arange(len(solver.y), device=solver.y.device)
    test: Any = rule.test
    finished: list[tuple[Tensor, Outcome]] = []
    while True:
        before = test.mark(solver, state)
        state, steps = _up_to_next_test(solver, state, taken, rule)
        shortfall = test.shortfall(test.mark(solver, state), before, steps)
        del before  # It would be a third state beside the result.
        taken = steps.stop
        goes_on = (shortfall > 0) & (taken < rule.most)
        if goes_on.all():
            continue
        outcome = Outcome(solver.solution(state), state, torch.full_like(active, taken), shortfall)
        if not goes_on.any():
            return _in_order([*finished, (active, outcome)]) if finished else outcome
        finished.append(select((active, outcome), ~goes_on))
        solver, state, test, active = select((solver, state, test, active), goes_on)


def inner_tolerance(x: Tensor) -> float:
    """For a minimum within a penalty's value."""
    return 1e-5 if x.dtype == torch.float32 else 1e-9


def approach(solver: Solver, limit: Tensor, usual_steps: int) -> Tensor:
    """The solution once steps stay below ``limit``; if values are unreadable, of a long run."""
    if transforming() or not readable(solver.y):
        return unroll(solver, Iterations(_BLIND_APPROACH * usual_steps, window=0))[0]
    rule = Rule.of_tol(solver, limit, usual_steps, _LONGEST_APPROACH)
    return iterate(solver, solver.start(), 0, rule).x


def warn_unconverged(message: str) -> None:
    warn(message, ConvergenceWarning)


def _up_to_next_test(solver: Solver, state: Any, taken: int, rule: Rule) -> tuple[Any, Steps]:
    if taken < rule.first_round:
        steps = Steps(taken, min(rule.stride, rule.first_round - taken, rule.most - taken))
        return solver.advance(state, steps), steps

    stage = max(taken // (2 * _STAGES), _SHORTEST_STAGE)
    stages = _STAGES if isinstance(solver, Scheduled) else -(-(taken // 2) // stage)
    length = min(stages * stage, rule.most - taken)
    ends = [taken + length * index // stages for index in range(stages + 1)]
    for index, (first, stop) in enumerate(itertools.pairwise(ends)):
        steps = Steps(first, stop - first)
        if steps.length and isinstance(solver, Scheduled):
            phase = index / (stages - 1)
            state = _saving_little(solver.advance_in_sweep, solver, state, steps, phase)
        elif steps.length:
            state = _saving_little(solver.advance, solver, state, steps)
    return state, Steps(taken, length)


def _saving_little(advance: Callable[..., Any], solver: Solver, *arguments: Any) -> Any:
    """Thousands of saved steps would not fit in memory, so a backward pass takes them again."""
    if not tracked(tensors((solver, arguments))) or transforming():
        return advance(*arguments)
    return checkpoint(advance, *arguments, use_reentrant=False, preserve_rng_state=False)


def _in_order(finished: list[tuple[Tensor, Outcome]]) -> Outcome:
    """One outcome from those of several sets of samples, each with their indices."""
    indices, outcomes = zip(*finished, strict=True)
    order = torch.cat(indices).argsort()
    columns = zip(*map(tensors, outcomes), strict=True)
    whole: Outcome = Outline.of(outcomes[-1]).fill(torch.cat(parts)[order] for parts in columns)
    return whole
