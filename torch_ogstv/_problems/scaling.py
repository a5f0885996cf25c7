"""The change of units that makes an image problem of order one."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._solvers.admm.tuning import Kind, Sizes
from .._solvers.units import Scaling
from .._terms.fields import SPACE, per_sample
from .._terms.normalisation import Normalisation, normalise, scale_of
from .._terms.penalty import Penalty
from .._terms.statistics import Statistics
from .base import Settings
from .images import ImageProblem

_LEAST_CONTRAST = 1e-6
_MOST_DIFFERENCE = 4  # over the noise


class Operands(NamedTuple):
    """The tensors of an `ImageProblem`, normalised."""

    y: Tensor
    data: Tensor | None
    penalty: Penalty
    psf: Tensor | None
    mask: Tensor | None


def of_order_one(problem: ImageProblem, settings: Settings) -> tuple[Operands, Scaling]:
    """Change units so that ``y``, the blur's gain and the fidelity's curvature are of order one."""
    penalty = problem.group_penalty(settings.tol)
    data, psf, mask, fidelity, _ = problem.observation
    if fidelity.shift_invariant:
        lam = penalty.strength if problem.kind.denoises else None  # if it is in the units of y
        normalisation = settings.normalisation(problem.y, lam)
    else:
        origin = torch.zeros_like(problem.y[:, :, :1, :1, :1])
        normalisation = Normalisation(origin, scale_of(problem.y))
    y = normalisation.enter(problem.y)
    if data is not None:
        data = normalisation.enter(data)
        data = torch.where(data.isfinite(), data, y)

    force = normalisation.scale
    if fidelity.degree not in (None, 2):
        force = force ** (fidelity.degree - 1)
    if mask is not None:
        mask, mask_scale = normalise(mask)
        force = force * mask_scale
    if fidelity.smooth and not fidelity.quadratic:
        curvature = fidelity.curvature(problem.y if fidelity.degree is None else y)
        weights = per_sample(curvature.reciprocal(), y)
        mask = weights.expand_as(y[:, :1]) if mask is None else weights * mask
        force = force * curvature
    latent = normalisation
    if psf is not None:
        assert normalisation.offset is not None
        gain = scale_of(psf.abs().sum(SPACE))
        offset = normalisation.offset / psf.sum(SPACE, keepdim=True)
        latent = Normalisation(offset, normalisation.scale / gain)
        psf = psf / per_sample(gain, psf)
        force = force * gain
    operands = Operands(y, data, penalty.divided_by(force), psf, mask)
    return operands, Scaling(normalisation, latent, force)


def sizes_of(y: Tensor, statistics: Statistics, scale: Tensor, kind: Kind) -> Sizes:
    """Those of the data, which divided by ``scale`` is ``y``."""
    if kind.fidelity.smooth:
        contrast = (statistics.deviation / scale).clamp(min=_LEAST_CONTRAST)
    else:  # Its rho follows the contrast smoothly, so that needs a gradient.
        centred = y - y.mean(SPACE, keepdim=True)
        contrast = (centred.square().flatten(1).mean(1) + _LEAST_CONTRAST**2).sqrt()
    difference = statistics.rms_difference / scale
    if kind.suits_outliers:
        return Sizes(contrast, difference)
    ratio = statistics.outlier_ratio
    if kind.second_order:  # A steep plane is no harder than a level one.
        difference = difference.minimum(_MOST_DIFFERENCE * ratio * statistics.noise / scale)
    return Sizes(contrast / ratio, difference / ratio)
