"""The runs that end in a verdict: a count of steps, or as many as it takes to converge."""

from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from .._ops import transforming
from .._solvers.implicit import Tolerance, differentiable_limit
from .._solvers.loop import (
    Outcome,
    Rule,
    iterate,
    stationary,
    tested,
    tested_again,
    warn_unconverged,
)
from .._solvers.protocol import Primal, Resumable
from .._solvers.stopping import Both, Test, WithinNoise, window_of
from .._solvers.units import converted
from .._terms.bundles import map_tensors, select, tensors
from .._terms.fields import beside
from .._terms.operands import Iterations, Steps
from .plan import Iteration, Plan, Start
from .solution import Result


class Count(NamedTuple):
    """A count of steps that has been taken. Its result and its verdict are yet to be formed."""

    plan: Plan
    solver: Resumable
    test: WithinNoise
    window: Steps  # the last of them
    before: Any  # the states on either side of those
    after: Any

    @staticmethod
    def taken(plan: Plan) -> "Count":
        solver, steps = plan.solver(), Steps(plan.settings.first, plan.settings.steps)
        before, window = _up_to_window(steps, solver, _first_state(plan, solver))
        after = solver.advance(before, window)
        return Count(plan, solver, _noise_test(plan), window, before, after)

    def x(self) -> Tensor:
        return _cropped(self.plan, self.solver.solution(self.after))

    def result(self) -> Result:
        """With a default call's test of the last steps, which reads nothing back."""
        outcome = tested_again(self.solver, self.before, self.after, self.window, self.test)
        steps = outcome.steps - self.plan.settings.first
        return _result(self.plan, outcome._replace(steps=steps), self.solver)


def until_converged(plan: Plan, keep_state: bool) -> Result:
    """If the usual steps are enough, as they mostly are, a default call reads one flag back."""
    if plan.rule == "tol":
        return _in_float64(plan) if plan.needs_float64().any() else _to_tolerance(plan)
    usual, test = Steps(0, _usual_steps(plan)), _noise_test(plan)
    solver = None
    if keep_state or cast(Iteration, plan.algorithm).fused is None:
        solver = plan.solver()
        outcome = _taking(usual, solver, _first_state(plan, solver), test)
    else:
        outcome = _fused(plan, test)
    too_coarse = plan.needs_float64()
    if ((outcome.shortfall <= 0) & ~too_coarse).all():
        return _result(plan, outcome, solver)._replace(easy=True)
    if too_coarse.any():
        del solver, outcome
        return _in_float64(plan)

    if solver is None:
        outcome = _going_on_after_fused(plan, outcome, test)
    else:
        first = [outcome]
        del outcome  # Its x would otherwise last through all the rounds.
        outcome = iterate(solver, first.pop(), _rounds(plan, test))
    if unfinished := int((outcome.shortfall > 0).sum()):
        warn_unconverged(
            f"{unfinished} of {len(outcome.x)} samples had not converged after "
            f"{plan.settings.steps} steps; pass tol= to go on, or iters= to stop sooner."
        )
    return _result(plan, outcome, solver)


def contrast_of(plan: Plan, solver: Resumable) -> Tensor:
    """What a ``tol`` is relative to, in the solver's units."""
    assert plan.settings.statistics is not None
    # The solver's y may be padded, which hardly changes its deviation.
    deviation = solver.y.detach().flatten(1).std(1, correction=0)
    return deviation / plan.settings.statistics.outlier_ratio


def _to_tolerance(plan: Plan) -> Result:
    if transforming():
        raise RuntimeError("tol= does not work under torch.func transforms; pass iters= alone.")
    assert plan.settings.tol is not None
    solver = plan.solver()
    tolerance = Tolerance(plan.settings.tol, contrast_of(plan, solver), plan.settings.steps)
    detached = map_tensors(Tensor.detach, solver)
    within_tol = stationary(detached, tolerance.tol * tolerance.contrast, _usual_steps(plan))
    test = Both(_noise_test(plan), within_tol, plan.settings.stopping.iters)
    with torch.no_grad():
        outcome = _until(_after_lead(plan), detached, test)
    if unfinished := int((outcome.shortfall > 0).sum()):
        tolerance.warn(f"{unfinished} of {len(outcome.x)} samples")
    state = differentiable_limit(cast(Primal, solver), outcome.state, tolerance)
    return _result(plan, outcome._replace(x=solver.solution(state), state=state), solver)


def _after_lead(plan: Plan) -> Plan:
    lead = plan.lead()
    if lead is None:
        return plan
    solver = lead.solver()
    result = _result(lead, _until(lead, solver, _noise_test(lead)), solver)
    return plan.starting_from(Start(result.x, result.algorithm, state=result.state))


def _until(plan: Plan, solver: Resumable, test: Test) -> Outcome:
    """No state has a name here, which would keep it in memory."""
    usual = Steps(0, _usual_steps(plan))
    rounds = _rounds(plan, test)
    return iterate(solver, _taking(usual, solver, _first_state(plan, solver), test), rounds)


def _in_float64(plan: Plan) -> Result:
    def narrowed(x: Tensor) -> Tensor:
        y = plan.problem.y
        return beside(x, y, y.dtype if x.is_floating_point() else x.dtype)

    return map_tensors(narrowed, until_converged(plan.in_float64(), keep_state=True))


def _first_state(plan: Plan, solver: Resumable) -> Any:
    if plan.start is None:
        return solver.start()
    if plan.start.state is None:
        assert plan.start.x is not None
        return cast(Primal, solver).start_at(plan.problem.candidate(plan.start.x, "start"))
    (state, units), dtype = plan.start.state, solver.y.dtype
    if tensors(state)[0].dtype != dtype:
        state, units = map_tensors(lambda x: x.to(dtype), (state, units))
    return converted(state, units, solver.units())


def _taking(steps: Steps, solver: Resumable, state: Any, test: Test) -> Outcome:
    """The test is of the last of them."""
    state, window = _up_to_window(steps, solver, state)
    return tested(solver, state, window, test)


def _up_to_window(steps: Steps, solver: Resumable, state: Any) -> tuple[Any, Steps]:
    window = window_of(steps.length)
    if steps.length > window:
        state = solver.advance(state, Steps(steps.first, steps.length - window))
    return state, Steps(steps.stop - window, window)


def _rounds(plan: Plan, test: Test) -> Rule:
    usual = _usual_steps(plan)
    return Rule(test, first=usual, first_round=usual, most=plan.settings.steps)


def _fused(plan: Plan, test: WithinNoise) -> Outcome:
    """The usual steps as one operator, which keeps no state."""
    fused = cast(Iteration, plan.algorithm).fused
    assert fused is not None
    usual = _usual_steps(plan)
    window = window_of(usual)
    x, move = fused(plan.problem, plan.settings, Iterations(usual, window))
    relief = x.detach().flatten(1).std(1, correction=0)
    shortfall = test.shortfall_of_move(move, relief, Steps(usual - window, window))
    return Outcome(x, None, torch.full_like(move, usual, dtype=torch.int64), shortfall)


def _going_on_after_fused(plan: Plan, outcome: Outcome, test: WithinNoise) -> Outcome:
    """The samples that have to go on take the usual steps again."""
    goes_on = outcome.shortfall > 0
    if not goes_on.any():
        return outcome
    solver, test = select((plan.solver(), test), goes_on)
    again = _until(plan, solver, test)
    x = outcome.x.index_put((goes_on,), again.x)
    return outcome._replace(x=x, shortfall=outcome.shortfall.index_put((goes_on,), again.shortfall))


def _usual_steps(plan: Plan) -> int:
    return min(cast(Iteration, plan.algorithm).usual_steps, plan.settings.steps)


def _noise_test(plan: Plan) -> WithinNoise:
    assert plan.settings.statistics is not None
    noise = plan.problem.noise(plan.settings.statistics)
    return WithinNoise(noise, cast(Iteration, plan.algorithm).usual_steps)


def _cropped(plan: Plan, solution: Tensor) -> Tensor:
    return plan.problem.crop(plan.problem.as_latent(solution))


def _result(plan: Plan, outcome: Outcome, solver: Resumable | None) -> Result:
    x = _cropped(plan, outcome.x)
    state = None if solver is None else (outcome.state, solver.units())
    return Result(x, plan.algorithm.name, outcome.steps, outcome.shortfall <= 0, state=state)
