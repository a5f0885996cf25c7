"""An image problem as ADMM's terms: which they are, and their penalty parameters."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._ops import readable
from .._solvers.admm.generalised import Generalised
from .._solvers.admm.groups import Groups, PublishedGroups
from .._solvers.admm.maps import Blur, Differences, Identity
from .._solvers.admm.opponent import OpponentGroups
from .._solvers.admm.solver import admm_for
from .._solvers.admm.terms import Pointwise, Quadratic, Term, pointwise_type
from .._solvers.admm.tuning import (
    STAYING_FIT_RHO,
    STAYING_RHO,
    Sizes,
    choose_fit_rho,
    choose_rho,
    choose_rho_ratio,
    envelope_stiffening,
    fit_rho_power,
    stiffening,
)
from .._solvers.enhanced import Enhanced
from .._solvers.protocol import Retunable, Solver
from .._solvers.runs import run_denoising
from .._solvers.staged import Staged
from .._terms.blur import transfer_function
from .._terms.constraints import Box
from .._terms.fields import per_sample
from .._terms.normalisation import Normalisation
from .._terms.operands import DataWeight, Iterations
from .._terms.penalty import Penalty
from .._terms.statistics import Statistics
from .padding import Padding
from .scaling import Restoration, Units, of_order_one, sizes_of


class Method(NamedTuple):
    """The caller's say in how ADMM runs."""

    shrink: str
    inner_iters: int
    rho: Tensor | None
    tol: float | None = None


def make_admm(problem: Restoration, method: Method) -> Solver:
    problem, units = of_order_one(problem)
    sizes = sizes_of(problem, units)
    rho = _rho(problem, method, units, sizes)
    fit_rho = _fit_rho(problem, sizes, rho)
    outlier_limit = _outlier_limit(problem, units)

    padding = Padding.of(problem.y, problem.penalty.windows.circular)
    problem = problem._replace(
        y=padding.repeating(problem.y),
        data=padding.with_zeros(problem.data),
        penalty=padding.penalty(problem.penalty),
        mask=padding.with_zeros(problem.mask),
    )
    terms = [_fidelity_term(problem, rho, fit_rho)]
    if problem.bounds is not None:
        terms.append(_bounds_term(problem.bounds, problem.y, units))
    groups = _penalty_term(problem, rho, method, outlier_limit)
    admm: Retunable = admm_for(problem.y, units.latent, [*terms, groups], problem.axes)
    if problem.nonconvexity is not None:
        zeros = torch.zeros_like(problem.y)
        fit = _fidelity_term(problem._replace(y=zeros, data=None), rho, fit_rho)
        envelope = admm_for(zeros, units.latent, [fit, groups], problem.axes)
        envelope = envelope.retuned(torch.full_like(rho, envelope_stiffening(problem.kind)))
        admm = Enhanced(admm, envelope, problem.nonconvexity)
    # The published shrinkages stop at a point that depends on rho, so it must not change.
    if method.shrink != "warm":
        return admm
    return _staged(admm, problem, method)._replace(
        dips=method.tol is not None and method.rho is None
    )


def denoise(problem: Restoration, method: Method, iterations: Iterations) -> tuple[Tensor, Tensor]:
    """A run of `make_admm`'s solver as one operator, for plain denoising of images with groups."""
    normalisation = Normalisation.around(problem.y, problem.penalty.strength)
    units = Units(normalisation, normalisation, force=normalisation.scale)
    penalty = problem.penalty.divided_by(normalisation.scale)
    rho = _rho(problem._replace(penalty=penalty), method, units, sizes_of(problem, units))
    padding = Padding.of(problem.y, penalty.windows.circular)
    penalty = padding.penalty(penalty._replace(strength=penalty.strength / rho))
    data_weight = DataWeight(shift=1 / rho, outlier_limit=_outlier_limit(problem, units))
    return run_denoising(
        padding.repeating(problem.y), normalisation, penalty, data_weight, iterations
    )


# ---- Outliers
#
# In plain denoising they stay where they start, and rho suits the rest of the data. Under a mask or
# L1 they may have to move first, which takes a small rho. Under a blur, only a small one can
# sharpen them, so there rho suits the outliers.


def _splits_fidelity(problem: Restoration) -> bool:
    return problem.kind.linear or problem.mask is not None


def _surely_ordinary(scales: Statistics) -> bool:
    return readable(scales.outlier_ratio) and scales.outlier_ratio.max().item() == 1


def _outlier_limit(problem: Restoration, units: Units) -> Tensor | None:
    if problem.kind.blurred or _surely_ordinary(problem.scales):
        return None
    limit = problem.scales.outlier_limit() / units.data.scale
    if not _splits_fidelity(problem):
        return limit
    return None if problem.staying is None else torch.where(problem.staying, limit, torch.inf)


def _staged(admm: Retunable, problem: Restoration, method: Method) -> Staged:
    outlier_ratio = problem.scales.outlier_ratio
    one = torch.ones_like(outlier_ratio)
    if problem.kind.suits_outliers:
        return Staged(admm, lowest=one, highest=outlier_ratio, ramps=False)
    if not _splits_fidelity(problem):
        return Staged(admm, lowest=one, highest=one, ramps=False)
    ramps = method.rho is None and not _surely_ordinary(problem.scales)
    lowest = (
        1 / outlier_ratio
        if problem.staying is None
        else torch.where(problem.staying, 1, 1 / outlier_ratio)
    )
    return Staged(admm, lowest, highest=one, ramps=ramps, outliers_follow_lam=problem.kind.counts)


# ---- Parameters and terms


def _rho(problem: Restoration, method: Method, units: Units, sizes: Sizes) -> Tensor:
    if method.rho is not None:
        return method.rho * (units.latent.scale / units.force)
    rho = choose_rho(sizes, problem.penalty, problem.kind)
    rho = _unless_staying(problem, rho, STAYING_RHO)
    # The published shrinkages stop at a point that depends on rho, which tol must not move.
    if method.tol is None or method.shrink != "warm":
        return rho
    return rho * stiffening(problem.kind, method.tol)


def _fit_rho(problem: Restoration, sizes: Sizes, rho: Tensor) -> Tensor | None:
    if not _splits_fidelity(problem):
        return None
    return _unless_staying(problem, choose_fit_rho(sizes, rho, problem.kind), STAYING_FIT_RHO)


def _unless_staying(problem: Restoration, chosen: Tensor, staying: float) -> Tensor:
    if problem.staying is None or problem.kind.linear or not _splits_fidelity(problem):
        return chosen
    return torch.where(problem.staying, staying, chosen)


def _fidelity_term(problem: Restoration, rho: Tensor, fit_rho: Tensor | None) -> Term:
    y = problem.y
    view: Identity | Blur = Identity()
    if problem.psf is not None:
        view = Blur(transfer_function(problem.psf, y, problem.axes), problem.axes)
    if fit_rho is None:
        return Quadratic.of(view, per_sample(1 / rho, y), y)
    data = y if problem.data is None else problem.data
    mask = 1 if problem.mask is None else problem.mask
    fidelity = problem.fidelity_type(data, mask / per_sample(fit_rho, y))
    weight = per_sample(fit_rho / rho, y)
    term_type = pointwise_type(fidelity)
    return term_type(view, weight, fidelity, guess=y, power=fit_rho_power(problem.kind))


def _bounds_term(bounds: tuple[float, float], y: Tensor, units: Units) -> Term:
    assert units.data.offset is not None
    assert units.latent.offset is not None
    scale = per_sample(units.latent.scale, y)
    origin = units.latent.offset / scale
    low, high = (bound / scale - origin for bound in bounds)
    # The first guess of the scene is the data itself, whose frame may have another origin.
    guess = y + (units.data.offset / per_sample(units.data.scale, y) - origin)
    return Pointwise(Identity(), torch.ones_like(scale), Box(low, high), guess)


def _penalty_term(
    problem: Restoration, rho: Tensor, method: Method, outlier_limit: Tensor | None
) -> Term:
    penalty = problem.penalty._replace(strength=problem.penalty.strength / rho)
    if problem.ratio is not None:
        rho_ratio = choose_rho_ratio(problem.ratio)
        return Generalised.of(problem.y, penalty, problem.ratio, rho_ratio, outlier_limit)
    sets = problem.opponent_sets
    if sets is None:
        return _group_term(problem, penalty, method, outlier_limit)
    penalty = penalty.apart(sets, channels=problem.y.shape[1])
    if outlier_limit is not None:
        outlier_limit = outlier_limit.repeat_interleave(sets)
    return OpponentGroups.of(_group_term(problem, penalty, method, outlier_limit), sets)


def _group_term(
    problem: Restoration, penalty: Penalty, method: Method, outlier_limit: Tensor | None
) -> Groups | PublishedGroups:
    view = Differences(problem.axes)
    if method.shrink == "warm":
        return Groups(view, penalty, outlier_limit, exact=problem.kind.threshold)
    inner_iters = method.inner_iters if method.shrink == "mm" else None
    return PublishedGroups(view, penalty, outlier_limit, inner_iters)
