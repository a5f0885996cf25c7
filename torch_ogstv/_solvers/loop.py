"""Running a solver for a number of steps, or until each sample has converged."""

import itertools
import sys
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._ops import has_values
from .._terms.bundles import Outline, select, tensors
from .._terms.fields import rms
from .._terms.operands import Course, Steps
from .._warning import warn
from .fista import DualProjection
from .primal_dual import PrimalDual
from .protocol import Solver, run
from .recompute import saving_little
from .schedule import Scheduled, unscheduled
from .stopping import Iterate, Stationary, Test

_STRIDE = 10  # Steps between tests, which cost a read-back.
_STAGES = 10  # in a round
_SHORTEST_STAGE = 12
_LONGEST_APPROACH = 5000
_BLIND_APPROACH = 4  # times the usual steps


class ConvergenceWarning(UserWarning):
    """A result or a gradient is further from the minimiser's than the call asked for.

    A call that runs out of steps gives it, and so does one whose result or gradient is not finite
    although its data is.

    Example:
        >>> import warnings, torch, torch_ogstv
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     x = torch_ogstv.functional.tv2d(torch.rand(16, 16), 0.1, tol=1e-7, iters=3)
        >>> caught[0].category is torch_ogstv.ConvergenceWarning
        True
    """


class Rule(NamedTuple):
    """When to apply a test: every ten steps at first, and then after each round.

    A round adds half as many steps again, and is one sweep of ADMM's ``rho``.
    """

    test: Test
    first: int  # the step to go on from
    first_round: int  # the step at which it begins
    most: int  # steps


class Outcome(NamedTuple):
    x: Tensor
    state: Any
    steps: Tensor  # (B,)
    excess: Tensor  # (B,): that of the last test
    converged: Tensor  # whether that is at most zero


def tested(solver: Solver, state: Any, steps: Steps, test: Test) -> Outcome:
    """Take these steps, and test them. It reads nothing back."""
    with torch.no_grad():
        before = Iterate(solver.solution(state), state)
    return _outcome(solver, solver.advance(state, steps), before, steps, test)


def iterate(solver: Solver, outcome: Outcome, rule: Rule) -> Outcome:
    """Go on, dropping each sample once it is done. It reads values."""
    active = torch.arange(len(solver.y), device=solver.y.device)
    test, taken = rule.test, rule.first
    finished: list[tuple[Tensor, Outcome]] = []
    for number in itertools.count():
        goes_on = outcome.excess > 0
        remaining = int(goes_on.sum())
        if remaining == 0 or taken >= rule.most:
            break
        if remaining < len(active):
            finished.append(select((active, outcome), ~goes_on))
            solver, outcome, test, active = select((solver, outcome, test, active), goes_on)
        state, steps = _up_to_next_test(solver, outcome.state, taken, rule, number)
        outcome = _outcome(solver, state, Iterate(outcome.x, outcome.state), steps, test)
        taken = steps.stop
    return _in_order([*finished, (active, outcome)]) if finished else outcome


def stationary(solver: Solver, limit: Tensor, usual_steps: int) -> Stationary:
    """No limit is tighter than the change that rounding alone keeps up."""
    limit = torch.maximum(limit, torch.finfo(solver.y.dtype).eps * rms(solver.y))
    first_sweep = usual_steps if isinstance(solver, Scheduled) else sys.maxsize
    return Stationary(limit, first_sweep, x_alone=isinstance(unscheduled(solver), PrimalDual))


def settle(
    solver: Solver, state: Any, steps: Steps, limit: Tensor, first_round: int = sys.maxsize
) -> Outcome:
    """Take as many of these steps as it takes for their change to stay below ``limit``."""
    test = stationary(solver, limit, first_round)
    stride = Steps(steps.first, min(_STRIDE, steps.length))
    rule = Rule(test, stride.stop, test.first_sweep, steps.stop)
    return iterate(solver, tested(solver, state, stride, test), rule)


def inner_tolerance(x: Tensor) -> float:
    """For a minimum within a penalty's value."""
    return 1e-5 if x.dtype == torch.float32 else 1e-9


def approach(solver: Solver, limit: Tensor, usual_steps: int) -> Tensor:
    """The solution once steps stay below ``limit``; with no values to read, of a long run."""
    if not all(map(has_values, tensors(solver))):
        return run(solver, None, Steps(0, _BLIND_APPROACH * usual_steps), Course(0, keeps=False)).x
    return settle(solver, solver.start(), Steps(0, _LONGEST_APPROACH), limit, usual_steps).x


def warn_unconverged(message: str) -> None:
    warn(message, ConvergenceWarning)


def _outcome(solver: Solver, state: Any, before: Iterate, steps: Steps, test: Test) -> Outcome:
    x = solver.solution(state)
    excess = test.excess(Iterate(x, state, solver), before, steps)
    taken = torch.full_like(excess, steps.stop, dtype=torch.int64)
    return Outcome(x, state, taken, excess, excess <= 0)


def _up_to_next_test(
    solver: Solver, state: Any, taken: int, rule: Rule, number: int
) -> tuple[Any, Steps]:
    if taken < rule.first_round:
        steps = Steps(taken, min(_STRIDE, rule.first_round - taken, rule.most - taken))
        return solver.advance(state, steps), steps

    # Thousands of saved steps would not fit in memory, so a backward pass takes each stage again.
    stage = max(taken // (2 * _STAGES), _SHORTEST_STAGE)
    stages = _STAGES if isinstance(solver, Scheduled) else -(-(taken // 2) // stage)
    length = min(stages * stage, rule.most - taken)
    if isinstance(solver, DualProjection):  # It saves no step in any case.
        return solver.advance(state, Steps(taken, length)), Steps(taken, length)
    ends = [taken + length * index // stages for index in range(stages + 1)]
    for index, (first, stop) in enumerate(itertools.pairwise(ends)):
        steps = Steps(first, stop - first)
        if steps.length and isinstance(solver, Scheduled):
            phase = index / (stages - 1)
            state = saving_little(Scheduled.advance_in_sweep, solver, state, steps, phase, number)
        elif steps.length:
            state = saving_little(type(solver).advance, solver, state, steps)
    return state, Steps(taken, length)


def _in_order(finished: list[tuple[Tensor, Outcome]]) -> Outcome:
    """One outcome from those of several sets of samples, each with their indices."""
    indices, outcomes = zip(*finished, strict=True)
    order = torch.cat(indices).argsort()
    columns = zip(*map(tensors, outcomes), strict=True)
    whole: Outcome = Outline.of(outcomes[-1]).fill(torch.cat(parts)[order] for parts in columns)
    return whole
