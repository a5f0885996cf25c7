"""A problem's penalty, cost and optimality residual, as one number for each sample.

A Moreau-enhanced penalty holds a denoising problem of its own: the envelope of the penalty ``R`` is
the least ``R(v) + a·fidelity(x, v)``. At that ``v``, its first derivatives are those with ``v``
held still.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._ops import compiling_to_run, has_values, opaquely, readable
from .._solvers.loop import approach, inner_tolerance
from .._terms.bundles import map_tensors
from .._terms.fields import beside, per_sample, total
from .._terms.operands import Steps
from .base import Pose, Problem, Stopping
from .checks import Scalar
from .convergence import contrast_of
from .finite import GradientWatch, checked_samples, has_small_slopes
from .generalised import GeneralisedProblem
from .plan import Formula, algorithm_for, plan

Quantity = Callable[[Problem, Tensor], Tensor]

_LEAST_NONCONVEXITY = 1e-12  # The nearest point is flat long before this.


def penalty(pose: Pose, x: Tensor, lam: Scalar, **options: Any) -> Tensor:
    """That of ``x``, in the problem that has it as the input."""
    return _posed(_penalty, None, pose, y=x, lam=lam, **options)


def penalty_of(pose: Pose, /, *args: Any, **kwargs: Any) -> Tensor:
    """That of the problem's input."""
    return _posed(_penalty, None, pose, *args, **kwargs)


def cost(x: Tensor, pose: Pose, /, *args: Any, **kwargs: Any) -> Tensor:
    return _posed(_cost, x, pose, *args, **kwargs)


def residual(x: Tensor, pose: Pose, /, *args: Any, **kwargs: Any) -> Tensor:
    return _posed(_residual, x, pose, *args, **kwargs)


def history(problem: Problem, stopping: Stopping) -> Tensor:
    if stopping.tol is not None:
        raise ValueError(
            f"tol is {stopping.tol}, but a history has a fixed length; pass iters alone."
        )
    if problem.trivial():
        return _totals(_cost, problem, None)[None]
    algorithm = algorithm_for(problem, "count", start=None)
    if isinstance(algorithm, Formula):
        x = problem.layout.unpack(problem.crop(algorithm.evaluate(problem)))
        return _totals(_cost, problem, x)[None]
    steps = stopping.iters or algorithm.usual_steps
    solver = plan(problem, Stopping(steps, None)).solver()
    state = solver.start()
    costs = []
    for step in range(steps):
        state = solver.advance(state, Steps(step, 1))
        costs.append(_cost(problem, problem.as_latent(solver.solution(state))))
    return problem.layout.unpack_totals(torch.stack(costs))


def _posed(
    quantity: Quantity, x: Tensor | None, pose: Pose, /, *args: Any, **kwargs: Any
) -> Tensor:
    problem = pose(*args, **kwargs)
    if compiling_to_run() and _iterates(problem):
        like = [problem.layout.unpack_totals(total(problem.y))]
        return opaquely(_posed, like, quantity, x, pose, *args, **kwargs)[0]
    return _totals(quantity, problem, x)


def _iterates(problem: Problem) -> bool:
    """Whether the penalty holds a minimum that has no formula."""
    if problem.nonconvexity is None:
        return isinstance(problem, GeneralisedProblem)
    return not isinstance(algorithm_for(problem.convex_denoising(problem.y), "tol", None), Formula)


def _totals(quantity: Quantity, problem: Problem, x: Tensor | None) -> Tensor:
    """At a user's ``x``, or else at the input."""
    if problem.trivial():  # The zeros keep y and lam in the graph.
        totals = 0 * total(problem.crop(problem.y)) + 0 * problem.lam.sum()
        return problem.layout.unpack_totals(totals)
    at = problem.y if x is None else problem.candidate(x, "x")
    totals = quantity(problem, at)
    if readable(totals):
        finite = checked_samples(totals, lambda: [problem.y, at])
        if totals.requires_grad and not (quantity is _penalty and has_small_slopes(problem)):
            GradientWatch(problem).follow(totals, finite)
    return problem.layout.unpack_totals(totals)


def _cost(problem: Problem, x: Tensor) -> Tensor:
    return problem.fidelity(x) + _penalty(problem, x)


def _penalty(problem: Problem, x: Tensor) -> Tensor:
    convex, a = problem.convex_penalty(), problem.nonconvexity
    if a is None:
        return convex(x)
    v = _nearest(problem, x, a)
    distance = problem.convex_denoising(v).fidelity(x)
    envelope = torch.where(a > 0, convex(v), 0) + a * distance
    return convex(x) - envelope


def _residual(problem: Problem, x: Tensor) -> Tensor:
    """With a nonconvexity, it is that for the data that the envelope's gradient has lifted."""
    a = problem.nonconvexity
    if a is not None:
        lift = per_sample(a, x) * (x - _nearest(problem, x, a))
        problem = problem.convex_denoising(problem.y + lift)
    return problem.convex_residual(x).flatten(1).abs().amax(1)


def _nearest(problem: Problem, x: Tensor, a: Tensor) -> Tensor:
    lam = problem.lam / per_sample(a.clamp(min=_LEAST_NONCONVEXITY), x)
    tol = inner_tolerance(x)
    inner = plan(replace(problem.convex_denoising(x), lam=lam), Stopping(None, tol))
    if isinstance(inner.algorithm, Formula):
        return inner.algorithm.evaluate(inner.problem)
    usual_steps = inner.algorithm.usual_steps
    if has_values(x) and inner.needs_float64().any():
        inner = inner.in_float64()
    solver = map_tensors(Tensor.detach, inner.solver())
    v = approach(solver, tol * contrast_of(inner, solver), usual_steps)
    return beside(inner.problem.as_latent(v).detach(), x, x.dtype)
