"""The runs that end in a verdict: a count of steps, or as many as it takes to converge."""

from typing import Any, cast

import torch
from torch import Tensor

from .._ops import transforming
from .._solvers.implicit import Tolerance, differentiable_limit
from .._solvers.loop import Outcome, Rule, iterate, stationary, tested, warn_unconverged
from .._solvers.protocol import Primal, Resumable, entered, run
from .._solvers.stopping import Both, Iterate, Test, WithinNoise, window_of
from .._solvers.units import converted
from .._terms.bundles import map_tensors, select, tensors
from .._terms.fields import beside
from .._terms.operands import Course, Steps
from .plan import Iteration, Plan, Start
from .solution import Result


def counted(plan: Plan, judged: bool) -> Result:
    """If it is ``judged``, that is by a default call's test, which reads nothing back."""
    solver, steps = _for_first_run(plan), Steps(plan.settings.first, plan.settings.steps)
    if judged:
        return _result(plan, _first_run(plan, solver, steps, _noise_test(plan), True), solver)
    x = run(solver, _first_state(plan, solver), steps, Course(0, keeps=False)).x
    return Result(_cropped(plan, x), plan.algorithm.name)


def until_converged(plan: Plan, keep_state: bool) -> Result:
    """If the usual steps are enough, as they mostly are, a default call reads one flag back."""
    if plan.rule == "tol":
        return _in_float64(plan) if plan.needs_float64().any() else _to_tolerance(plan)
    solver, test = _for_first_run(plan), _noise_test(plan)
    keeps = keep_state or not cast(Iteration, plan.algorithm).quick_without_state
    outcome = _first_run(plan, solver, Steps(0, _usual_steps(plan)), test, keeps)
    too_coarse = plan.needs_float64()
    if (outcome.converged & ~too_coarse).all():
        return _result(plan, outcome, solver)._replace(all_converged=True)
    if too_coarse.any():
        del solver, outcome
        return _in_float64(plan)

    solver = entered(solver)
    if outcome.state is None:
        outcome = _going_on_afresh(plan, solver, outcome, test)
    else:
        first = [outcome]
        del outcome  # Its x would otherwise last through all the rounds.
        outcome = iterate(solver, first.pop(), _rounds(plan, test))
    if unfinished := int((outcome.excess > 0).sum()):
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
    if unfinished := int((outcome.excess > 0).sum()):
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
    """The first outcome is not held here, so that its state is freed as the rounds go on."""
    return iterate(solver, _usual_outcome(plan, solver, test), _rounds(plan, test))


def _in_float64(plan: Plan) -> Result:
    def narrowed(x: Tensor) -> Tensor:
        y = plan.problem.y
        return beside(x, y, y.dtype if x.is_floating_point() else x.dtype)

    return map_tensors(narrowed, until_converged(plan.in_float64(), keep_state=True))


def _first_state(plan: Plan, solver: Resumable) -> Any:
    """``None`` stands for the solver's own start."""
    if plan.start is None:
        return None
    if plan.start.state is None:
        return cast(Primal, solver).start_at(plan.problem.candidate(plan.start.x, "start"))
    (state, units), dtype = plan.start.state, solver.y.dtype
    if tensors(state)[0].dtype != dtype:
        state, units = map_tensors(lambda x: x.to(dtype), (state, units))
    return converted(state, units, solver.units())


def _for_first_run(plan: Plan) -> Resumable:
    guessed = plan.start is not None and plan.start.state is None
    return plan.solver() if guessed else plan.solver_for_one_run()


def _first_run(
    plan: Plan, solver: Resumable, steps: Steps, test: WithinNoise, keeps: bool
) -> Outcome:
    window = window_of(steps.length)
    x, move, deviation, state = run(
        solver, _first_state(plan, solver), steps, Course(window, keeps)
    )
    assert move is not None
    assert deviation is not None
    after, last = Iterate(x, state, solver), Steps(steps.stop - window, window)
    verdict = test.verdict(move.detach(), deviation.detach(), after, last, steps.length)
    return Outcome(x, state, *verdict)


def _usual_outcome(plan: Plan, solver: Resumable, test: Test) -> Outcome:
    """Like `_first_run`, for a test that may compare states."""
    usual = _usual_steps(plan)
    state, window = _first_state(plan, solver), window_of(usual)
    state = solver.start() if state is None else state
    if usual > window:
        state = solver.advance(state, Steps(0, usual - window))
    return tested(solver, state, Steps(usual - window, window), test)


def _rounds(plan: Plan, test: Test) -> Rule:
    usual = _usual_steps(plan)
    return Rule(test, first=usual, first_round=usual, most=plan.settings.steps)


def _going_on_afresh(plan: Plan, solver: Resumable, outcome: Outcome, test: WithinNoise) -> Outcome:
    """The samples that have to go on take the usual steps again, to find their state."""
    goes_on = outcome.excess > 0
    if not goes_on.any():
        return outcome
    solver, test = select((solver, test), goes_on)
    again = _until(plan, solver, test)
    x = outcome.x.index_put((goes_on,), again.x)
    excess = outcome.excess.index_put((goes_on,), again.excess)
    return outcome._replace(x=x, excess=excess, converged=excess <= 0)


def _usual_steps(plan: Plan) -> int:
    return min(cast(Iteration, plan.algorithm).usual_steps, plan.settings.steps)


def _noise_test(plan: Plan) -> WithinNoise:
    assert plan.settings.statistics is not None
    problem, usual = plan.problem, cast(Iteration, plan.algorithm).usual_steps
    return WithinNoise(problem.gauge(plan.settings.statistics), usual, problem.imbalance_limit())


def _cropped(plan: Plan, solution: Tensor) -> Tensor:
    return plan.problem.crop(plan.problem.as_latent(solution))


def _result(plan: Plan, outcome: Outcome, solver: Resumable) -> Result:
    x = _cropped(plan, outcome.x)
    state = None if outcome.state is None else (outcome.state, solver.units())
    return Result(x, plan.algorithm.name, outcome.steps, outcome.converged, state=state)
