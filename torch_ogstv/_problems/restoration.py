"""An image problem as ADMM's terms: its units and its penalty parameters."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._ops import readable
from .._solvers.admm.groups import Groups, PublishedGroups
from .._solvers.admm.maps import Blur, Differences, Identity
from .._solvers.admm.solver import ADMM, admm_for
from .._solvers.admm.staged import Staged
from .._solvers.admm.terms import Pointwise, Quadratic, Term, pointwise_type
from .._solvers.admm.tuning import (
    STAYING_FIT_RHO,
    STAYING_RHO,
    Kind,
    Sizes,
    choose_fit_rho,
    choose_rho,
    fit_rho_power,
    stiffening,
)
from .._solvers.protocol import Solver
from .._solvers.runs import run_denoising
from .._terms.blur import transfer_function
from .._terms.constraints import Box
from .._terms.fields import SPACE, per_sample
from .._terms.operands import Pull, Watch
from .._terms.penalty import Penalty
from .._terms.scales import Scales
from .._terms.units import Frame, normalise, unit_of
from .observation import FidelityType
from .padding import Padding

_LEAST_CONTRAST = 1e-6


class Restoration(NamedTuple):
    """An image problem on scenes."""

    y: Tensor  # with whatever the mask hides filled in
    data: Tensor | None  # as it was given, if there is a mask
    scales: Scales
    penalty: Penalty
    fidelity_type: FidelityType
    psf: Tensor | None
    mask: Tensor | None
    bounds: tuple[float, float] | None
    axes: int
    kind: Kind
    staying: Tensor | None  # (B,): the samples whose minimiser is known to be close to y


class Method(NamedTuple):
    """The caller's say in how ADMM runs."""

    shrink: str
    inner_iters: int
    rho: Tensor | None
    tol: float | None


class _Units(NamedTuple):
    data: Frame
    scene: Frame
    force: Tensor  # of the fidelity's gradient, and so of lam


def make_admm(problem: Restoration, method: Method) -> Solver:
    problem, units = _of_order_one(problem)
    sizes = _sizes(problem, units)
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
    terms.append(_group_term(problem, rho, method, outlier_limit))
    admm = admm_for(problem.y, units.scene, terms, problem.axes)
    # The published shrinkages stop at a point that depends on rho, so it must not change.
    return _staged(admm, problem, method) if method.shrink == "warm" else admm


def denoise(problem: Restoration, method: Method, watch: Watch) -> tuple[Tensor, Tensor]:
    """A run of `make_admm`'s solver as one operator, for plain denoising of images with groups."""
    frame = Frame.around(problem.y, problem.penalty.strength)
    units = _Units(frame, frame, force=frame.unit)
    penalty = problem.penalty.in_unit(frame.unit)
    rho = _rho(problem._replace(penalty=penalty), method, units, _sizes(problem, units))
    padding = Padding.of(problem.y, penalty.windows.circular)
    penalty = padding.penalty(penalty._replace(strength=penalty.strength / rho))
    pull = Pull(shift=1 / rho, outlier_limit=_outlier_limit(problem, units))
    return run_denoising(padding.repeating(problem.y), frame, penalty, pull, watch)


# ---- Outliers
#
# In plain denoising they stay where they start, and rho suits the rest of the data. Under a mask or
# L1 they may have to move first, which takes a small rho. Under a blur, only a small one can
# sharpen them, so there rho suits the outliers.


def _splits_fidelity(problem: Restoration) -> bool:
    return problem.kind.linear or problem.mask is not None


def _suits_outliers(kind: Kind) -> bool:
    return kind.blurred and not kind.linear


def _surely_ordinary(scales: Scales) -> bool:
    return readable(scales.excess) and scales.excess.max().item() == 1


def _outlier_limit(problem: Restoration, units: _Units) -> Tensor | None:
    if problem.kind.blurred or _surely_ordinary(problem.scales):
        return None
    limit = problem.scales.outlier_limit() / units.data.unit
    if not _splits_fidelity(problem):
        return limit
    return None if problem.staying is None else torch.where(problem.staying, limit, torch.inf)


def _staged(admm: ADMM, problem: Restoration, method: Method) -> Staged:
    excess = problem.scales.excess
    one = torch.ones_like(excess)
    if _suits_outliers(problem.kind):
        return Staged(admm, lowest=one, highest=excess, ramps=False)
    if not _splits_fidelity(problem):
        return Staged(admm, lowest=one, highest=one, ramps=False)
    ramps = method.rho is None and not _surely_ordinary(problem.scales)
    lowest = 1 / excess if problem.staying is None else torch.where(problem.staying, 1, 1 / excess)
    return Staged(admm, lowest, highest=one, ramps=ramps)


# ---- Units and terms


def _of_order_one(problem: Restoration) -> tuple[Restoration, _Units]:
    """Change units so that ``y``, the blur's gain and the mask are all of order one."""
    kind = problem.kind
    lam_is_in_units_of_y = not (kind.linear or kind.blurred or kind.masked)
    frame = Frame.around(problem.y, problem.penalty.strength if lam_is_in_units_of_y else None)
    y = frame.enter(problem.y)
    data = problem.data
    if data is not None:
        data = frame.enter(data)
        data = torch.where(data.isfinite(), data, y)

    force = torch.ones_like(frame.unit) if kind.linear else frame.unit
    mask = problem.mask
    if mask is not None:
        mask, mask_unit = normalise(mask)
        force = force * mask_unit
    scene = frame
    psf = problem.psf
    if psf is not None:
        assert frame.offset is not None
        gain = unit_of(psf.abs().sum(SPACE))
        scene = Frame(frame.offset / psf.sum(SPACE, keepdim=True), frame.unit / gain)
        psf = psf / per_sample(gain, psf)
        force = force * gain
    penalty = problem.penalty.in_unit(force)
    scaled = problem._replace(y=y, data=data, penalty=penalty, psf=psf, mask=mask)
    return scaled, _Units(frame, scene, force)


def _sizes(problem: Restoration, units: _Units) -> Sizes:
    scales = problem.scales
    if problem.kind.linear:  # Its rho follows the contrast smoothly, so that needs a gradient.
        centred = problem.y - problem.y.mean(SPACE, keepdim=True)
        contrast = (centred.square().flatten(1).mean(1) + _LEAST_CONTRAST**2).sqrt()
    else:
        contrast = (scales.deviation / units.data.unit).clamp(min=_LEAST_CONTRAST)
    slope = scales.slope / units.data.unit
    if _suits_outliers(problem.kind):
        return Sizes(contrast, slope)
    return Sizes(contrast / scales.excess, slope / scales.excess)


def _rho(problem: Restoration, method: Method, units: _Units, sizes: Sizes) -> Tensor:
    if method.rho is not None:
        return method.rho * (units.scene.unit / units.force)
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
    if problem.staying is None or problem.kind.linear or not problem.kind.masked:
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


def _bounds_term(bounds: tuple[float, float], y: Tensor, units: _Units) -> Term:
    assert units.data.offset is not None
    assert units.scene.offset is not None
    unit = per_sample(units.scene.unit, y)
    origin = units.scene.offset / unit
    low, high = (bound / unit - origin for bound in bounds)
    # The first guess of the scene is the data itself, whose frame may have another origin.
    guess = y + (units.data.offset / per_sample(units.data.unit, y) - origin)
    return Pointwise(Identity(), torch.ones_like(unit), Box(low, high), guess)


def _group_term(
    problem: Restoration, rho: Tensor, method: Method, outlier_limit: Tensor | None
) -> Term:
    penalty = problem.penalty._replace(strength=problem.penalty.strength / rho)
    view = Differences(problem.axes)
    if method.shrink == "warm":
        return Groups(view, penalty, outlier_limit, exact=problem.kind.threshold)
    inner_iters = method.inner_iters if method.shrink == "mm" else None
    return PublishedGroups(view, penalty, outlier_limit, inner_iters)
