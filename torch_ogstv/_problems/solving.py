"""Solving a problem: how the call stops, in which precision, and what happens at ``lam = 0``."""

import copy
from typing import cast

import torch
from torch import Tensor

from .._ops import differentiated, readable
from .._solvers.implicit import Stopping, minimise
from .._solvers.protocol import Linearisable
from .._solvers.settle import first_watch, settle
from .._terms.bundles import map_tensors
from .._terms.fields import per_sample
from .._terms.limits import least_lam
from .._terms.operands import Iterations
from .base import Problem

_DEFAULT_CAP = 20_000  # on the steps of a call with tol
_WIDEST_OUTLIER_RATIO = 256  # of outliers, beside which float32 still resolves the rest


def solve(problem: Problem) -> Tensor:
    """The layer's result, in the shape and the type of its input. This uses the problem up."""
    if torch.compiler.is_compiling() and problem.tol is not None and not problem.direct:
        # It reads values, so one break of the graph here spares many further in.
        return torch.compiler.disable(_solve)(problem)
    return _solve(problem)


def _solve(problem: Problem) -> Tensor:
    layout = problem.layout
    if problem.trivial():
        return layout.unpack(problem.crop(problem.y) + problem.zero())
    lam = problem.lam.detach()
    if readable(lam) and lam.min() > 0:  # The usual case, in fewer operations.
        return layout.unpack(_minimiser(problem).contiguous())
    zero = lam.flatten(1).amax(1) == 0
    if readable(zero) and not zero.any():
        return layout.unpack(_minimiser(problem).contiguous())
    return layout.unpack(_minimiser_with_zeros(problem, zero).contiguous())


def _minimiser(problem: Problem) -> Tensor:
    if problem.direct:
        return problem.crop(problem.solve_directly())
    checks = problem.iters is None and readable(problem.y) and not problem.surely_settles()
    if (checks or problem.tol is not None) and _outgrows_float32(problem):
        problem = _in_float64(problem)
    if problem.tol is not None:
        solution = _to_tolerance(problem, problem.tol)
    elif checks:
        solution = _until_settled(problem)
    else:
        solution = problem.run(Iterations(problem.iters or problem.default_iters(), window=0)).x
    return problem.crop(problem.as_latent(solution))


def _to_tolerance(problem: Problem, tol: float) -> Tensor:
    solver = cast(Linearisable, problem.solver())
    return minimise(solver, Stopping(problem.iters or _DEFAULT_CAP, tol, problem.contrast(solver)))


def _until_settled(problem: Problem) -> Tensor:
    iters = problem.default_iters()
    run = problem.run(first_watch(iters))
    return settle(run, problem.noise(), problem.solver, iters) if readable(run.move) else run.x


def _outgrows_float32(problem: Problem) -> bool:
    if problem.y.dtype != torch.float32 or not readable(problem.y):
        return False
    return problem.scales().outlier_ratio.max().item() > _WIDEST_OUTLIER_RATIO


def _in_float64(problem: Problem) -> Problem:
    def widen(x: Tensor) -> Tensor:
        return x.double() if x.is_floating_point() else x

    twin = copy.copy(problem)
    for name, value in vars(problem).items():
        setattr(twin, name, map_tensors(widen, value))
    return twin


def _minimiser_with_zeros(problem: Problem, zero: Tensor) -> Tensor:
    """Where ``lam`` is ``zero`` the result is exact, with the derivative for a tiny ``lam``.

    At zero itself, a solver could not tell which equal neighbours will move together.
    """
    y = problem.y
    samples = per_sample(zero, y)
    exact = problem.unpenalised()
    if not (differentiated(problem.lam) and problem.tolerates_tiny_lam()):
        x = _minimiser(problem)
        return x if exact is None else torch.where(samples, exact, x)

    tiny = least_lam(y.dtype) * problem.penalised_size()
    problem.lam = problem.lam + samples * per_sample(tiny * problem.curvature(), y)
    settles = problem.iters is None and readable(y)
    converges = (settles or problem.tol is not None) and not problem.direct
    problem.look_closely(zero, tiny, converges)
    if exact is None:
        return _minimiser(problem)
    problem.y = torch.where(samples, y.detach(), y)  # That derivative is known too.
    x = _minimiser(problem)
    return torch.where(samples, exact + (x - x.detach()).to(exact), x)
