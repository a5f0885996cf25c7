"""The samples whose ``lam`` is zero: one wrapper around the runner.

Their result is exact, and its derivative for ``lam`` is that at a tiny one. At zero itself, a
solver could not tell which equal neighbours will move together.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .._ops import differentiated, readable
from .._terms.fields import per_sample, total
from .._terms.limits import least_lam
from .._terms.statistics import Statistics, typical_difference, typical_size
from .base import Problem
from .images import ImageProblem
from .plan import Plan, plan
from .shrinkage import ShrinkProblem
from .solution import Result

_RHO_NEAR_Y = 1 / 8  # of the usual one, which brings it to about the fidelity's curvature


def known_to_have_lam(problem: Problem) -> bool:
    """In every sample."""
    lam = problem.lam.detach()
    return readable(lam) and (lam.min().item() > 0 or bool(lam.flatten(1).amax(1).all()))


def allowing_zero_lam(run: Callable[[Plan], Result], usual: Plan) -> Result:
    problem = usual.problem
    if known_to_have_lam(problem):
        return run(usual)

    lam_is_zero = problem.lam.detach().flatten(1).amax(1) == 0
    exact = problem.unpenalised()
    has_slope = differentiated(problem.lam) and not problem.ill_posed()
    result = run(_at_tiny_lam(usual, lam_is_zero, exact is not None) if has_slope else usual)
    if exact is None:
        return result
    x, converged = result.x, result.converged
    if has_slope:
        exact = exact + (x - x.detach()).to(exact)
    if converged is not None:
        converged = converged | (lam_is_zero & total(exact).isfinite())
    x = torch.where(per_sample(lam_is_zero, x), exact, x)
    return result._replace(x=x, converged=converged)


def _at_tiny_lam(usual: Plan, lam_is_zero: Tensor, known: bool) -> Plan:
    """If the result is ``known``, so is its derivative for ``y``."""
    problem, statistics = usual.problem, usual.settings.statistics
    stopping = usual.settings.stopping
    samples = per_sample(lam_is_zero, problem.y)
    move = least_lam(problem.layout.field.dtype) * _penalised_size(problem, statistics)
    lam = problem.lam + samples * per_sample(move * problem.curvature(statistics), problem.y)
    y = torch.where(samples, problem.y.detach(), problem.y) if known else problem.y
    problem = replace(problem, y=y, lam=lam)

    image = problem if isinstance(problem, ImageProblem) else None
    split = image is not None and image.observation.needs_split()
    second_order = image is not None and image.ratio is not None  # Its w is as large as Dy.
    if statistics is None or second_order or not (split or usual.rule != "count"):
        return plan(problem, stopping, usual.start, statistics)
    # Beside so small a move, every difference of the data is an outlier.
    statistics = statistics.rescaled_for_small_lam(move, lam_is_zero)
    if not split:
        return plan(problem, stopping, usual.start, statistics)
    # Without gaps to fill, x stays near y. That takes no ramp, and a smaller rho.
    mask = problem.hiding_mask()
    near_y = lam_is_zero if mask is None else lam_is_zero & (mask.flatten(1).amin(1) > 0)
    ratio = statistics.outlier_ratio * torch.where(near_y, _RHO_NEAR_Y, 1)
    tiny = plan(problem, stopping, usual.start, statistics._replace(outlier_ratio=ratio))
    assert tiny.settings.schedule is not None
    lowest = torch.where(near_y, 1, tiny.settings.schedule.lowest)
    schedule = tiny.settings.schedule._replace(lowest=lowest)
    return tiny._replace(settings=tiny.settings._replace(schedule=schedule))


def _penalised_size(problem: Problem, statistics: Statistics | None) -> Tensor:
    """The typical size of what is penalised, in each sample."""
    if isinstance(problem, ShrinkProblem):
        return typical_size(problem.y.detach().flatten(1).abs()).nan_to_num(0)
    if statistics is None and problem.hiding_mask() is None:
        return typical_difference(problem.y, problem.layout.axes)
    return (statistics or problem.statistics()).typical
