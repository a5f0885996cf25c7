"""The samples whose ``lam`` is zero: one wrapper around the runner.

Their result is exact, and its derivative for ``lam`` is that at a tiny one. At zero itself, a
solver could not tell which equal neighbours will move together.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .._ops import differentiated, forked, readable
from .._terms.fields import per_sample, total
from .._terms.limits import least_lam
from .base import Problem
from .images import ImageProblem
from .plan import Plan
from .solution import Result

_RHO_NEAR_Y = 1 / 8  # of the usual one, which brings it to about the fidelity's curvature


def allowing_zero_lam(
    run: Callable[[Plan], Result], plan_for: Callable[[Problem], Plan], problem: Problem
) -> Result:
    if problem.ill_posed() or _known_to_have_lam(problem):
        return run(plan_for(problem))

    lam = problem.lam.detach()
    zero = (lam if lam.shape[1:].numel() == 1 else lam.amax((1, 2, 3, 4), keepdim=True)) == 0
    exact = None
    if not differentiated(problem.lam):
        result, exact = run(plan_for(problem)), problem.unpenalised(problem.y)
        x = result.x if exact is None else torch.where(zero, exact, result.x)
    elif problem.unpenalised(problem.y.detach()) is None:
        return run(_at_tiny_lam(plan_for(problem), zero))
    else:
        for_run, for_exact, join = forked(problem.y, zero)
        result = run(_at_tiny_lam(plan_for(replace(problem, y=for_run)), zero))
        exact = problem.unpenalised(for_exact)
        assert exact is not None
        x = join(result.x, exact)
    converged = result.converged
    if converged is not None and exact is not None:
        converged = torch.where(zero.flatten(), total(exact.detach()).abs() < torch.inf, converged)
    return result._replace(x=x, converged=converged)


def _known_to_have_lam(problem: Problem) -> bool:
    """In every sample."""
    if problem.positive_lam:
        return True
    lam = problem.lam.detach()
    return readable(lam) and (lam.min().item() > 0 or bool(lam.flatten(1).amax(1).all()))


def _at_tiny_lam(usual: Plan, zero: Tensor) -> Plan:
    problem, statistics = usual.problem, usual.settings.statistics
    least = least_lam(problem.y.dtype)
    sizes = problem.penalised_statistics(statistics)
    curvature = problem.curvature(statistics)
    force = sizes.typical * curvature if isinstance(curvature, Tensor) else sizes.typical
    lam = torch.addcmul(problem.lam, zero, per_sample(force, zero), value=least)
    problem = replace(problem, lam=lam)

    image = problem if isinstance(problem, ImageProblem) else None
    split = image is not None and image.observation.needs_split()
    second_order = image is not None and image.ratio is not None  # Its w is as large as Dy.
    if statistics is None or second_order or not (split or usual.rule != "count"):
        settings = usual.settings._replace(statistics=statistics or sizes)
        return usual._replace(problem=problem, settings=settings)
    # Beside so small a move, every difference of the data is an outlier.
    lam_is_zero = zero.flatten()
    move, mean = least * sizes.typical, lam.flatten(1).mean(1)
    statistics = statistics.rescaled_for_small_lam(move, lam_is_zero, mean)
    if not split:
        return usual.with_statistics(problem, statistics)
    # Without gaps to fill, x stays near y. That takes no ramp, and a smaller rho.
    mask = problem.hiding_mask()
    near_y = lam_is_zero if mask is None else lam_is_zero & (mask.flatten(1).amin(1) > 0)
    ratio = statistics.outlier_ratio * torch.where(near_y, _RHO_NEAR_Y, 1)
    tiny = usual.with_statistics(problem, statistics._replace(outlier_ratio=ratio))
    schedule = tiny.settings.schedule
    assert schedule is not None
    assert schedule.lowest is not None
    schedule = schedule._replace(lowest=torch.where(near_y, 1, schedule.lowest))
    return tiny._replace(settings=tiny.settings._replace(schedule=schedule))
