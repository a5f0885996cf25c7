"""The value of a Moreau-enhanced penalty, which holds a denoising problem of its own.

The envelope of the penalty ``R`` is the least ``R(v) + a·fidelity(x, v)``. At that ``v``, its first
derivatives are those with ``v`` held still.
"""

import torch
from torch import Tensor

from .._solvers.loop import approach
from .._terms.bundles import map_tensors
from .._terms.fields import per_sample
from .base import Problem, mm_residual

_TOLERANCES = {torch.float32: 1e-5, torch.float64: 1e-9}
_LEAST_NONCONVEXITY = 1e-12  # The nearest point is flat long before this.


def enhanced_penalty(problem: Problem, x: Tensor) -> Tensor:
    """`Problem.convex_penalty`, less its envelope if there is a nonconvexity."""
    a = problem.nonconvexity
    if a is None:
        return problem.convex_penalty(x)
    v = _nearest(problem, x, a)
    distance = problem.convex_denoising(v).latent_fidelity(x)
    envelope = torch.where(a > 0, problem.convex_penalty(v), 0) + a * distance
    return problem.convex_penalty(x) - envelope


def enhanced_residual(problem: Problem, x: Tensor) -> Tensor:
    """`mm_residual`, for the data that the envelope's gradient at ``x`` has lifted."""
    a = problem.nonconvexity
    if a is not None:
        lift = per_sample(a, x) * (x - _nearest(problem, x, a))
        problem = problem.convex_denoising(problem.y + lift)
    return mm_residual(problem.solver(), x)


def inner_tolerance(x: Tensor) -> float:
    """For a minimum within a penalty's value."""
    return _TOLERANCES[x.dtype]


def _nearest(problem: Problem, x: Tensor, a: Tensor) -> Tensor:
    inner = problem.convex_denoising(x.detach())
    inner.lam = (problem.lam / per_sample(a.clamp(min=_LEAST_NONCONVEXITY), x)).detach()
    inner.tol = inner_tolerance(x)
    if inner.direct:
        return inner.solve_directly().detach()
    solver = map_tensors(Tensor.detach, inner.solver())
    state = approach(solver, inner.tol * inner.contrast(solver), inner.default_iters())
    return inner.as_latent(solver.solution(state))
