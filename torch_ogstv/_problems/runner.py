"""Carrying out a plan."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from .._solvers.implicit import Tolerance, to_tolerance
from .._solvers.loop import Outcome, Rule, iterate, unroll, warn_unconverged
from .._solvers.protocol import Primal, Resumable
from .._solvers.stopping import WithinNoise, window_of
from .._solvers.units import converted
from .._terms.bundles import Outline, map_tensors, select, tensors
from .._terms.operands import Iterations, Steps
from .._terms.statistics import Statistics
from . import checks as check
from .base import Problem
from .plan import Formula, Iteration, Plan, Start, Stopping, algorithm_for, plan
from .solution import Origin, Signature, Solution, State, Survey
from .zeros import Result, allowing_zero_lam


def minimise(problem: Problem, iters: int | None, tol: float | None) -> Tensor:
    """A layer's result: the ``x`` of `solve`, without the cost of the rest."""
    check.stopping(iters, tol)
    result = _carry_out(_run_for_x, problem, Stopping(iters, tol))
    return problem.layout.unpack(result.x.contiguous())


def solve(
    problem: Problem, stopping: Stopping, start: Tensor | Solution | None, signature: Signature
) -> Solution:
    """A ``start`` that is a solution must have this ``signature``."""
    begin, earlier = _as_start(start)
    survey = statistics = None
    if not problem.trivial() and isinstance(algorithm_for(problem, "count", begin), Iteration):
        survey = Survey.of(problem, earlier)
        statistics = survey.statistics
    result = _carry_out(_run, problem, stopping, begin, statistics)
    held = (result.state, survey)
    layout = problem.layout
    steps, converged = result.steps, result.converged
    if steps is None or converged is None:
        converged = result.x.isfinite().flatten(1).all(1)
        steps = torch.zeros_like(converged, dtype=torch.int64)
    origin = Origin(signature, result.taken, Outline.of(held))
    return Solution(
        x=layout.unpack(result.x.contiguous()),
        steps=layout.unpack_totals(steps, combine=torch.amax),
        converged=layout.unpack_totals(converged, combine=torch.all),
        algorithm=result.algorithm,
        state=State(tuple(tensors(held)), origin),
    )


def contrast_of(plan: Plan, solver: Resumable) -> Tensor:
    """What a ``tol`` is relative to, in the solver's units."""
    assert plan.settings.statistics is not None
    # The solver's y may be padded, which hardly changes its deviation.
    deviation = solver.y.detach().flatten(1).std(1, correction=0)
    return deviation / plan.settings.statistics.outlier_ratio


def _as_start(start: Tensor | Solution | None) -> tuple[Start | None, Survey | None]:
    if not isinstance(start, Solution):
        return None if start is None else Start(start), None
    _, taken, outline = start.state.origin
    state, survey = outline.fill(start.state.tensors)
    return Start(start.x, start.algorithm, taken, state), survey


def _carry_out(
    run: Callable[[Plan], Result],
    problem: Problem,
    stopping: Stopping,
    start: Start | None = None,
    statistics: Statistics | None = None,
) -> Result:
    if problem.trivial():  # The zero keeps lam in the graph.
        return Result(problem.crop(problem.y) + 0 * problem.lam.sum(), "exact")

    def planned() -> Result:
        return allowing_zero_lam(run, plan(problem, stopping, start, statistics))

    reads_values = stopping.tol is not None and torch.compiler.is_compiling()
    if reads_values and isinstance(algorithm_for(problem, "tol", start), Iteration):
        return torch.compiler.disable(planned)()  # One break of the graph spares many further in.
    return planned()


def _run(plan: Plan) -> Result:
    problem, algorithm, settings = plan.problem, plan.algorithm, plan.settings
    if isinstance(algorithm, Formula):
        return Result(problem.crop(algorithm.evaluate(problem)), algorithm.name)
    solver = plan.solver()
    if plan.rule == "count":
        outcome = _for_count(solver, plan)
        taken = settings.first + settings.steps
    else:
        outcome = _until_converged(solver, plan)
        taken = int(outcome.steps.max())
    x = problem.crop(problem.as_latent(outcome.x))
    state = (outcome.state, solver.units())
    return Result(x, algorithm.name, outcome.steps, outcome.shortfall <= 0, taken, state)


def _run_for_x(plan: Plan) -> Result:
    """`_run` with no start and no state, for which a count needs no test, and steps may fuse."""
    problem, algorithm = plan.problem, plan.algorithm
    if isinstance(algorithm, Formula):
        return _run(plan)
    if plan.rule == "count":
        iterations = Iterations(plan.settings.steps, window=0)
        if algorithm.fused is None:
            x, _ = unroll(plan.solver(), iterations)
        else:
            x, _ = algorithm.fused(problem, plan.settings, iterations)
    elif plan.rule == "noise" and algorithm.fused is not None:
        x = _fused_within_noise(plan, algorithm)
    else:
        x = _until_converged(plan.solver(), plan).x
    return Result(problem.crop(problem.as_latent(x)), algorithm.name)


def _first_state(plan: Plan, solver: Resumable) -> Any:
    if plan.start is None:
        return solver.start()
    if plan.start.state is None:
        return cast(Primal, solver).start_at(plan.problem.candidate(plan.start.x, "start"))
    state, units = map_tensors(lambda x: x.to(solver.y.dtype), plan.start.state)
    return converted(state, units, solver.units())


def _for_count(solver: Resumable, plan: Plan) -> Outcome:
    """With a default call's test of the last steps, which reads nothing back."""
    first, length = plan.settings.first, plan.settings.steps
    window = Steps(first + length - window_of(length), window_of(length))
    state = _first_state(plan, solver)
    if window.first > first:
        state = solver.advance(state, Steps(first, window.first - first))
    test = _noise_test(plan)
    before = test.mark(solver, state)
    state = solver.advance(state, window)
    x = solver.solution(state)
    shortfall = test.shortfall(x, before, window)
    return Outcome(x, state, torch.full_like(shortfall, length, dtype=torch.int64), shortfall)


def _until_converged(solver: Resumable, plan: Plan) -> Outcome:
    assert isinstance(plan.algorithm, Iteration)
    settings = plan.settings
    if settings.tol is None:
        return _within_noise(solver, _noise_test(plan), plan)
    contrast = contrast_of(plan, solver)
    tolerance = Tolerance(settings.tol, contrast, plan.algorithm.usual_steps, settings.steps)
    return to_tolerance(cast(Primal, solver), partial(_first_state, plan), tolerance)


def _fused_within_noise(plan: Plan, algorithm: Iteration) -> Tensor:
    """The operator keeps no state, so any samples that have to go on take its steps again."""
    assert algorithm.fused is not None
    usual = algorithm.usual_steps
    window = window_of(usual)
    x, move = algorithm.fused(plan.problem, plan.settings, Iterations(usual, window))
    test = _noise_test(plan)
    relief = x.detach().flatten(1).std(1, correction=0)
    goes_on = test.shortfall_of_move(move, relief, Steps(usual - window, window)) > 0
    if not goes_on.any():
        return x
    solver, test = select((plan.solver(), test), goes_on)
    return x.index_put((goes_on,), _within_noise(solver, test, plan).x)


def _noise_test(plan: Plan) -> WithinNoise:
    assert isinstance(plan.algorithm, Iteration)
    assert plan.settings.statistics is not None
    return WithinNoise(plan.problem.noise(plan.settings.statistics), plan.algorithm.usual_steps)


def _within_noise(solver: Resumable, test: WithinNoise, plan: Plan) -> Outcome:
    """``solver`` may have just some of the plan's samples."""
    most, batch = plan.settings.steps, len(plan.problem.y)
    window = window_of(test.usual_steps)
    untested = Steps(0, test.usual_steps - window)
    rule = Rule(test, stride=window, first_round=test.usual_steps, most=most)
    outcome = iterate(
        solver, solver.advance(_first_state(plan, solver), untested), untested.stop, rule
    )
    if unfinished := int((outcome.shortfall > 0).sum()):
        warn_unconverged(
            f"{unfinished} of {batch} samples had not converged after {most} steps; pass tol= to "
            "go on, or iters= to stop sooner."
        )
    return outcome
