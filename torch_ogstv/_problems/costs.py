"""A problem's penalty, cost and optimality residual, as one number for each sample.

A Moreau-enhanced penalty holds a denoising problem of its own: the envelope of the penalty ``R`` is
the least ``R(v) + a·fidelity(x, v)``. At that ``v``, its first derivatives are those with ``v``
held still.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .._solvers.loop import approach, inner_tolerance
from .._terms.bundles import map_tensors
from .._terms.fields import per_sample, total
from .._terms.operands import Steps
from .base import Problem
from .plan import Formula, Stopping, algorithm_for, plan
from .runner import contrast_of

_LEAST_NONCONVEXITY = 1e-12  # The nearest point is flat long before this.


def penalty(problem: Problem) -> Tensor:
    """That of the input itself."""
    return _totals(problem, lambda: _penalty(problem, problem.y))


def cost(problem: Problem, x: Tensor) -> Tensor:
    return _totals(problem, lambda: _cost(problem, problem.candidate(x, "x")))


def residual(problem: Problem, x: Tensor) -> Tensor:
    return _totals(problem, lambda: _residual(problem, problem.candidate(x, "x")))


def history(problem: Problem, stopping: Stopping) -> Tensor:
    if stopping.tol is not None:
        raise ValueError(
            f"tol is {stopping.tol}, but a history has a fixed length; pass iters alone."
        )
    if problem.trivial():
        return penalty(problem)[None]
    algorithm = algorithm_for(problem, "count", start=None)
    if isinstance(algorithm, Formula):
        return cost(problem, problem.layout.unpack(problem.crop(algorithm.evaluate(problem))))[None]
    steps = stopping.iters or algorithm.usual_steps
    solver = plan(problem, Stopping(steps, None)).solver()
    state = solver.start()
    costs = []
    for step in range(steps):
        state = solver.advance(state, Steps(step, 1))
        costs.append(_cost(problem, problem.as_latent(solver.solution(state))))
    return problem.layout.unpack_totals(torch.stack(costs))


def _totals(problem: Problem, compute: Callable[[], Tensor]) -> Tensor:
    if problem.trivial():  # The zeros keep y and lam in the graph.
        totals = 0 * total(problem.crop(problem.y)) + 0 * problem.lam.sum()
        return problem.layout.unpack_totals(totals)
    return problem.layout.unpack_totals(compute())


def _cost(problem: Problem, x: Tensor) -> Tensor:
    return problem.fidelity(x) + _penalty(problem, x)


def _penalty(problem: Problem, x: Tensor) -> Tensor:
    a = problem.nonconvexity
    if a is None:
        return problem.convex_penalty(x)
    v = _nearest(problem, x, a)
    distance = problem.convex_denoising(v).fidelity(x)
    envelope = torch.where(a > 0, problem.convex_penalty(v), 0) + a * distance
    return problem.convex_penalty(x) - envelope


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
    solver = map_tensors(Tensor.detach, inner.solver())
    v = approach(solver, tol * contrast_of(inner, solver), inner.algorithm.usual_steps)
    return inner.problem.as_latent(v).detach().to(x.dtype)
