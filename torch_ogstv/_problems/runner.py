"""Carrying out a plan."""

from typing import cast

import torch
from torch import Tensor

from .._solvers.implicit import Tolerance, to_tolerance
from .._solvers.loop import Outcome, Rule, iterate, unroll, warn_unconverged
from .._solvers.protocol import Linearisable, Solver
from .._solvers.stopping import WithinNoise, window_of
from .._terms.bundles import select
from .._terms.operands import Iterations, Steps
from . import checks as check
from .base import Problem
from .plan import Formula, Iteration, Plan, Stopping, algorithm_for
from .zeros import allowing_zero_lam


def minimise(problem: Problem, iters: int | None, tol: float | None) -> Tensor:
    """A layer's result, in the shape and the type of its input."""
    check.stopping(iters, tol)
    if problem.trivial():
        return problem.layout.unpack(problem.crop(problem.y) + 0 * problem.lam.sum())
    run = allowing_zero_lam
    iterates = isinstance(algorithm_for(problem, tol, counted=False), Iteration)
    if torch.compiler.is_compiling() and tol is not None and iterates:
        # It reads values, so one break of the graph here spares many further in.
        run = torch.compiler.disable(run)
    return problem.layout.unpack(run(_result, problem, Stopping(iters, tol)).contiguous())


def contrast_of(plan: Plan, solver: Solver) -> Tensor:
    """What a ``tol`` is relative to, in the solver's units."""
    assert plan.settings.statistics is not None
    # The solver's y may be padded, which hardly changes its deviation.
    deviation = solver.y.detach().flatten(1).std(1, correction=0)
    return deviation / plan.settings.statistics.outlier_ratio


def _result(plan: Plan) -> Tensor:
    problem, algorithm, rule, settings = plan
    if isinstance(algorithm, Formula):
        return problem.crop(algorithm.evaluate(problem))
    if rule == "tol":
        assert settings.tol is not None
        solver = cast(Linearisable, plan.solver())
        contrast = contrast_of(plan, solver)
        tolerance = Tolerance(settings.tol, contrast, algorithm.usual_steps, settings.steps)
        x = to_tolerance(solver, tolerance).x
    elif algorithm.fused is not None:
        x = _fused(plan, algorithm)
    elif rule == "count":
        x, _ = unroll(plan.solver(), Iterations(settings.steps, window=0))
    else:
        x = _within_noise(plan.solver(), _noise_test(plan, algorithm), plan).x
    return problem.crop(problem.as_latent(x))


def _fused(plan: Plan, algorithm: Iteration) -> Tensor:
    """The operator keeps no state, so any samples that have to go on take its steps again."""
    assert algorithm.fused is not None
    if plan.rule == "count":
        return algorithm.fused(plan.problem, plan.settings, Iterations(plan.settings.steps, 0))[0]
    usual = algorithm.usual_steps
    window = window_of(usual)
    x, move = algorithm.fused(plan.problem, plan.settings, Iterations(usual, window))
    test = _noise_test(plan, algorithm)
    goes_on = test.shortfall_of_move(x, move, Steps(usual - window, window)) > 0
    if not goes_on.any():
        return x
    solver, test = select((plan.solver(), test), goes_on)
    return x.index_put((goes_on,), _within_noise(solver, test, plan).x)


def _noise_test(plan: Plan, algorithm: Iteration) -> WithinNoise:
    assert plan.settings.statistics is not None
    return WithinNoise(plan.problem.noise(plan.settings.statistics), algorithm.usual_steps)


def _within_noise(solver: Solver, test: WithinNoise, plan: Plan) -> Outcome:
    """``solver`` may have just some of the plan's samples."""
    most, batch = plan.settings.steps, len(plan.problem.y)
    window = window_of(test.usual_steps)
    unwatched = Steps(0, test.usual_steps - window)
    rule = Rule(test, stride=window, first_round=test.usual_steps, most=most)
    outcome = iterate(solver, solver.advance(solver.start(), unwatched), unwatched.stop, rule)
    if unfinished := int((outcome.shortfall > 0).sum()):
        warn_unconverged(
            f"{unfinished} of {batch} samples had not converged after {most} steps; pass tol= to "
            "go on, or iters= to stop sooner."
        )
    return outcome
