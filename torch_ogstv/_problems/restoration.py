"""The solvers of an image problem: ADMM's terms with their penalty parameters, and projection."""

from typing import Any

import torch
from torch import Tensor

from .._ops import primal
from .._solvers.admm.generalised import Generalised
from .._solvers.admm.groups import Groups, PublishedGroups, WeightedThreshold
from .._solvers.admm.maps import Blur, Differences, Identity, Views
from .._solvers.admm.opponent import OpponentGroups
from .._solvers.admm.solver import State, admm_for
from .._solvers.admm.terms import Pointwise, Quadratic, Term
from .._solvers.admm.tuning import (
    Sizes,
    choose_fit_rho,
    choose_rho,
    choose_rho_ratio,
    envelope_rho_factor,
    fit_rho_power,
)
from .._solvers.enhanced import Enhanced
from .._solvers.fista import DualProjection, Progress
from .._solvers.protocol import Resumable
from .._solvers.runs import run_denoising, run_projection
from .._solvers.units import Scaling, SplitUnits, converted, without_offset
from .._terms.blur import transfer_function
from .._terms.constraints import Box
from .._terms.differences import differences
from .._terms.fidelities import DataTerm
from .._terms.fields import per_sample
from .._terms.normalisation import Normalisation
from .._terms.operands import DataWeight, Iterations, Split, Steps
from .._terms.penalty import Penalty
from .base import Settings
from .images import ImageProblem
from .padding import Padding
from .scaling import Operands, of_order_one, sizes_of


def projection(problem: ImageProblem, settings: Settings) -> Resumable:
    normalisation, penalty = _normalised_denoising(problem, settings)
    axes, steps = problem.layout.axes, Steps(settings.first, settings.steps)
    return DualProjection.of(problem.y, normalisation, penalty, axes, steps, settings.cold)


def fused_projection(
    problem: ImageProblem, settings: Settings, iterations: Iterations
) -> tuple[Tensor, Tensor]:
    normalisation, penalty = _normalised_denoising(problem, settings)
    x = run_projection(problem.y, normalisation, penalty, iterations.length)
    return x, x.new_zeros(x.shape[0])


def admm(problem: ImageProblem, settings: Settings) -> Resumable:
    assert settings.statistics is not None
    kind = problem.kind
    axes = problem.layout.axes
    operands, units = of_order_one(problem, settings)
    sizes = sizes_of(operands.y, settings.statistics, units.data.scale, kind)
    rho = _rho(problem, operands.penalty, units, sizes)
    fit_rho = choose_fit_rho(sizes, rho, kind) if problem.observation.needs_split() else None

    padding = Padding.of(operands.y, problem.windows.circular)
    y = padding.repeating(operands.y)
    data, mask = padding.with_zeros(operands.data), padding.with_zeros(operands.mask)
    operands = operands._replace(y=y, data=data, mask=mask)
    penalty = padding.penalty(operands.penalty._replace(strength=operands.penalty.strength / rho))

    terms = [_fidelity_term(problem, operands, units, rho, fit_rho)]
    if problem.bounds is not None:
        terms.append(_bounds_term(problem.bounds, y, units))
    groups = _penalty_term(problem, settings, y, penalty, _outlier_limit(problem, settings, units))
    solver = admm_for(y, units, rho, [*terms, groups], axes)
    if problem.nonconvexity is None:
        return solver
    zeros = torch.zeros_like(y)
    fit = _fidelity_term(problem, operands._replace(y=zeros, data=None), units, rho, fit_rho)
    envelope = admm_for(zeros, units, rho, [fit, groups], axes)
    envelope = envelope.retuned(torch.full_like(rho, envelope_rho_factor(kind)))
    return Enhanced(solver, envelope, problem.nonconvexity, units.latent.scale)


def fused_admm(
    problem: ImageProblem, settings: Settings, iterations: Iterations
) -> tuple[Tensor, Tensor]:
    """A run of `admm` as one operator, for plain denoising of images with groups."""
    assert settings.statistics is not None
    normalisation, penalty = _normalised_denoising(problem, settings)
    units = Scaling(normalisation, normalisation, force=normalisation.scale)
    sizes = sizes_of(problem.y, settings.statistics, normalisation.scale, problem.kind)
    rho = _rho(problem, penalty, units, sizes)
    padding = Padding.of(problem.y, problem.windows.circular)
    penalty = padding.penalty(penalty._replace(strength=penalty.strength / rho))
    weight = DataWeight(1 / rho, _outlier_limit(problem, settings, units))
    return run_denoising(padding.repeating(problem.y), normalisation, penalty, weight, iterations)


def admm_state_of(problem: ImageProblem, progress: Progress, units: Any) -> tuple[State, Any]:
    """And its units. Projection's dual is ADMM's multiplier."""
    (old, _), _ = units
    new = Normalisation.around(problem.y, None)
    padding = Padding.of(problem.y, problem.windows.circular)
    p = padding.with_zeros(converted(progress.dual.p, old, without_offset(new)).to(problem.y))
    assert p is not None
    x = primal(padding.repeating(new.enter(problem.y)), p)
    v = differences(x, problem.layout.axes)
    split_units = SplitUnits(without_offset(new), new.scale, rho=torch.ones_like(new.scale))
    return State(Views(x), (None, Split(target=v - p, v=v))), ((new, new), (None, split_units))


def _normalised_denoising(
    problem: ImageProblem, settings: Settings
) -> tuple[Normalisation, Penalty]:
    penalty = problem.group_penalty(tol=None)
    normalisation = settings.normalisation(problem.y, penalty.strength)
    return normalisation, penalty.divided_by(normalisation.scale)


def _rho(problem: ImageProblem, penalty: Penalty, units: Scaling, sizes: Sizes) -> Tensor:
    if problem.rho is None:
        return choose_rho(sizes, penalty, problem.kind)
    return problem.rho * (units.latent.scale / units.force)


def _outlier_limit(problem: ImageProblem, settings: Settings, units: Scaling) -> Tensor | None:
    """From which a difference is there from the start: wherever outliers need not move first."""
    statistics, schedule = settings.statistics, settings.schedule
    assert statistics is not None
    assert schedule is not None
    if problem.observation.psf is not None or settings.ordinary:
        return None
    limit = statistics.outlier_limit() / units.data.scale
    if not problem.observation.needs_split():
        return limit
    return torch.where(schedule.lowest == 1, limit, torch.inf)


def _fidelity_term(
    problem: ImageProblem, operands: Operands, units: Scaling, rho: Tensor, fit_rho: Tensor | None
) -> Term:
    y, data, _, psf, mask = operands
    axes = problem.layout.axes
    view = Identity() if psf is None else Blur(transfer_function(psf, y, axes), axes)
    if fit_rho is None:
        return Quadratic.of(view, per_sample(1 / rho, y), y)
    fidelity = problem.observation.fidelity
    weights = (1 if mask is None else mask) / per_sample(fit_rho, y)
    scale = units.data.scale if fidelity.degree is None else None
    term = DataTerm(fidelity, y if data is None else data, weights, scale)
    weight = per_sample(fit_rho / rho, y)
    return Pointwise(view, weight, term, guess=y, power=fit_rho_power(problem.kind))


def _bounds_term(bounds: tuple[float, float], y: Tensor, units: Scaling) -> Term:
    assert units.data.offset is not None
    assert units.latent.offset is not None
    scale = per_sample(units.latent.scale, y)
    origin = units.latent.offset / scale
    low, high = (bound / scale - origin for bound in bounds)
    # The first guess of the latent image is the data itself, which may have another origin.
    guess = y + (units.data.offset / per_sample(units.data.scale, y) - origin)
    return Pointwise(Identity(), torch.ones_like(scale), Box(low, high), guess)


def _penalty_term(
    problem: ImageProblem, settings: Settings, y: Tensor, penalty: Penalty, limit: Tensor | None
) -> Term:
    """``penalty`` is already divided by ``rho``, and ``limit`` is that of the outliers."""
    if problem.ratio is not None:
        return Generalised.of(y, penalty, problem.ratio, choose_rho_ratio(problem.ratio), limit)
    sets = problem.opponent_sets
    if sets is None:
        return _group_term(problem, settings, penalty, limit)
    limit = None if limit is None else limit.repeat_interleave(sets)
    return OpponentGroups.of(
        _group_term(problem, settings, penalty.apart(sets, y.shape[1]), limit), sets
    )


def _group_term(
    problem: ImageProblem, settings: Settings, penalty: Penalty, limit: Tensor | None
) -> Groups:
    view = Differences(problem.layout.axes)
    if problem.shrink == "warm":
        if settings.stopping.tight and problem.windows.single and not problem.kind.threshold:
            return WeightedThreshold(view, penalty, limit, exact=True)
        return Groups(view, penalty, limit, exact=problem.kind.threshold)
    inner_iters = problem.inner_iters if problem.shrink == "mm" else None
    return PublishedGroups(view, penalty, limit, exact=False, inner_iters=inner_iters)
