"""An image problem as ADMM takes it, and the change of units that makes it of order one."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._solvers.admm.tuning import Kind, Sizes
from .._terms.fidelities import count_level
from .._terms.fields import SPACE, per_sample
from .._terms.normalisation import Normalisation, normalise, scale_of
from .._terms.penalty import Penalty
from .._terms.statistics import Statistics
from .observation import FidelityType

_LEAST_CONTRAST = 1e-6
_MOST_SLOPE = 4  # over the noise


class Restoration(NamedTuple):
    """An image problem on scenes."""

    y: Tensor  # with whatever the mask hides filled in
    data: Tensor | None  # as it was given, if there is a mask
    scales: Statistics
    penalty: Penalty
    fidelity_type: FidelityType
    psf: Tensor | None
    mask: Tensor | None
    bounds: tuple[float, float] | None
    axes: int
    kind: Kind
    staying: Tensor | None  # (B,): the samples whose minimiser is known to be close to y
    nonconvexity: Tensor | None  # (B,)
    ratio: Tensor | None  # (B,): of the second order's strength to the first's
    opponent_sets: int | None  # of channels that share norms, if each step has to change channels


class Units(NamedTuple):
    data: Normalisation
    latent: Normalisation
    force: Tensor  # of the fidelity's gradient, and so of lam


def of_order_one(problem: Restoration) -> tuple[Restoration, Units]:
    """Change units so that ``y``, the blur's gain and the fidelity's curvature are of order one."""
    kind = problem.kind
    normalisation = _data_normalisation(problem)
    y = normalisation.enter(problem.y)
    data = problem.data
    if data is not None:
        data = normalisation.enter(data)
        data = torch.where(data.isfinite(), data, y)

    force = (
        torch.ones_like(normalisation.scale) if kind.linear or kind.counts else normalisation.scale
    )
    mask = problem.mask
    if mask is not None:
        mask, mask_scale = normalise(mask)
        force = force * mask_scale
    if kind.counts:  # Near a count, the likelihood curves as one over that count.
        level = count_level(y)
        mask = per_sample(level, y) * (torch.ones_like(y[:, :1]) if mask is None else mask)
        force = force / level
    latent = normalisation
    psf = problem.psf
    if psf is not None:
        assert normalisation.offset is not None
        gain = scale_of(psf.abs().sum(SPACE))
        latent = Normalisation(
            normalisation.offset / psf.sum(SPACE, keepdim=True), normalisation.scale / gain
        )
        psf = psf / per_sample(gain, psf)
        force = force * gain
    penalty = problem.penalty.divided_by(force)
    scaled = problem._replace(y=y, data=data, penalty=penalty, psf=psf, mask=mask)
    return scaled, Units(normalisation, latent, force)


def sizes_of(problem: Restoration, units: Units) -> Sizes:
    scales = problem.scales
    if problem.kind.linear:  # Its rho follows the contrast smoothly, so that needs a gradient.
        centred = problem.y - problem.y.mean(SPACE, keepdim=True)
        contrast = (centred.square().flatten(1).mean(1) + _LEAST_CONTRAST**2).sqrt()
    else:
        contrast = (scales.deviation / units.data.scale).clamp(min=_LEAST_CONTRAST)
    rms_difference = scales.rms_difference / units.data.scale
    if problem.kind.suits_outliers:
        return Sizes(contrast, rms_difference)
    if problem.kind.second_order:  # A steep plane is no harder than a level one.
        rms_difference = torch.minimum(
            rms_difference, _MOST_SLOPE * scales.outlier_ratio * scales.noise / units.data.scale
        )
    return Sizes(contrast / scales.outlier_ratio, rms_difference / scales.outlier_ratio)


def _data_normalisation(problem: Restoration) -> Normalisation:
    kind = problem.kind
    y = problem.y
    if kind.counts:  # Their origin is fixed.
        return Normalisation(torch.zeros_like(y[:, :, :1, :1, :1]), scale_of(y))
    lam_is_in_units_of_y = not (kind.linear or kind.blurred or kind.masked)
    return Normalisation.around(y, problem.penalty.strength if lam_is_in_units_of_y else None)
