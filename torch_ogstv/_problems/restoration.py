"""An image problem as ADMM's terms: its units, its penalty parameters and its padding."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._solvers.admm.groups import Groups, PublishedGroups
from .._solvers.admm.maps import Blur, Differences, Identity
from .._solvers.admm.solver import admm_for
from .._solvers.admm.terms import Pointwise, Quadratic, Term
from .._solvers.admm.tuning import Kind, choose_fit_rho, choose_rho, stiffening
from .._solvers.protocol import Solver
from .._terms.blur import transfer_function
from .._terms.constraints import Box
from .._terms.fields import SPACE, per_sample
from .._terms.penalty import Penalty
from .._terms.units import normalise, unit_of
from .observation import FidelityType

_LONGEST_UNPADDED = 64


class Restoration(NamedTuple):
    """An image problem on scenes."""

    y: Tensor
    penalty: Penalty
    fidelity_type: FidelityType
    psf: Tensor | None
    mask: Tensor | None
    bounds: tuple[float, float] | None
    axes: int
    kind: Kind


class Method(NamedTuple):
    """The caller's say in how ADMM runs."""

    shrink: str
    inner_iters: int
    rho: Tensor | None
    tol: float | None


class _Units(NamedTuple):
    x: Tensor
    force: Tensor  # of the fidelity's gradient, and so of lam


def make_admm(problem: Restoration, method: Method) -> Solver:
    problem, units = _of_order_one(problem)
    rho = _rho(problem, method, units)
    splits_fidelity = problem.kind.linear or problem.mask is not None
    fit_rho = choose_fit_rho(problem.y, rho, problem.kind) if splits_fidelity else None
    if not problem.penalty.windows.circular:
        problem = _padded(problem)

    terms = [_fidelity_term(problem, rho, fit_rho)]
    if problem.bounds is not None:
        terms.append(_bounds_term(problem.bounds, per_sample(units.x, problem.y)))
    terms.append(_group_term(problem, rho, method))
    return admm_for(problem.y, units.x, terms, problem.axes)


def _of_order_one(problem: Restoration) -> tuple[Restoration, _Units]:
    """Change units so that ``y``, the blur's gain and the mask are all of order one."""
    y, unit = normalise(problem.y)
    force = torch.ones_like(unit) if problem.kind.linear else unit
    mask = problem.mask
    if mask is not None:
        mask, mask_unit = normalise(mask)
        force = force * mask_unit
    psf = problem.psf
    if psf is not None:
        gain = unit_of(psf.abs().sum(SPACE))
        psf = psf / per_sample(gain, psf)
        unit = unit / gain
        force = force * gain
    scaled = problem._replace(y=y, penalty=problem.penalty.in_unit(force), psf=psf, mask=mask)
    return scaled, _Units(unit, force)


def _rho(problem: Restoration, method: Method, units: _Units) -> Tensor:
    if method.rho is not None:
        return method.rho * (units.x / units.force)
    rho = choose_rho(problem.y, problem.penalty, problem.axes, problem.kind)
    # The published shrinkages stop at a point that depends on rho, which tol must not move.
    if method.tol is None or method.shrink != "warm":
        return rho
    return rho * stiffening(problem.kind, method.tol)


def _fidelity_term(problem: Restoration, rho: Tensor, fit_rho: Tensor | None) -> Term:
    y = problem.y
    view: Identity | Blur = Identity()
    if problem.psf is not None:
        view = Blur(transfer_function(problem.psf, y, problem.axes), problem.axes)
    if fit_rho is None:
        return Quadratic.of(view, per_sample(1 / rho, y), y)
    mask = 1 if problem.mask is None else problem.mask
    fidelity = problem.fidelity_type(y, mask / per_sample(fit_rho, y))
    return Pointwise(view, per_sample(fit_rho / rho, y), fidelity)


def _bounds_term(bounds: tuple[float, float], unit: Tensor) -> Term:
    low, high = bounds
    return Pointwise(Identity(), torch.ones_like(unit), Box(low / unit, high / unit))


def _group_term(problem: Restoration, rho: Tensor, method: Method) -> Term:
    penalty = problem.penalty._replace(strength=problem.penalty.strength / rho)
    view = Differences(problem.axes)
    if method.shrink == "warm":
        return Groups(view, penalty, exact=problem.kind.threshold)
    return PublishedGroups(view, penalty, method.inner_iters if method.shrink == "mm" else None)


def _padded(problem: Restoration) -> Restoration:
    """Pad to a quick FFT size. Nothing ties the padding to the image, so the minimiser stays."""
    extent = tuple(problem.y.shape[2:])
    penalty = problem.penalty._replace(extent=extent)
    widths = [width for n in reversed(extent) for width in (0, _quick_size(n) - n)]
    if not torch.compiler.is_compiling() and not any(widths):
        return problem._replace(penalty=penalty)
    if penalty.profile is not None:
        penalty = penalty._replace(profile=pad(penalty.profile, widths))
    return problem._replace(
        y=pad(problem.y, widths, mode="replicate"),
        penalty=penalty,
        mask=None if problem.mask is None else pad(problem.mask, widths),
    )


def _quick_size(n: int) -> int:
    """Round up to a power of two times at most 16, so that no prime factor exceeds 13.

    Within an octave this is one formula in ``n``, which keeps compiled shapes dynamic.
    """
    if n <= _LONGEST_UNPADDED:
        return n
    granule = 8
    while n > 16 * granule:
        granule *= 2
    return (n + granule - 1) // granule * granule
