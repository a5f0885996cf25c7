"""An image problem as ADMM takes it, and the change of units that makes it of order one."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._solvers.admm.tuning import Kind, Sizes
from .._terms.fidelities import count_level
from .._terms.fields import SPACE, per_sample
from .._terms.penalty import Penalty
from .._terms.scales import Scales
from .._terms.units import Frame, normalise, unit_of
from .observation import FidelityType

_LEAST_CONTRAST = 1e-6
_MOST_SLOPE = 4  # over the noise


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
    nonconvexity: Tensor | None  # (B,)
    ratio: Tensor | None  # (B,): of the second order's strength to the first's
    opponent_sets: int | None  # of channels that share norms, if each step has to change channels


class Units(NamedTuple):
    data: Frame
    scene: Frame
    force: Tensor  # of the fidelity's gradient, and so of lam


def of_order_one(problem: Restoration) -> tuple[Restoration, Units]:
    """Change units so that ``y``, the blur's gain and the fidelity's curvature are of order one."""
    kind = problem.kind
    frame = _data_frame(problem)
    y = frame.enter(problem.y)
    data = problem.data
    if data is not None:
        data = frame.enter(data)
        data = torch.where(data.isfinite(), data, y)

    force = torch.ones_like(frame.unit) if kind.linear or kind.counts else frame.unit
    mask = problem.mask
    if mask is not None:
        mask, mask_unit = normalise(mask)
        force = force * mask_unit
    if kind.counts:  # Near a count, the likelihood curves as one over that count.
        level = count_level(y)
        mask = per_sample(level, y) * (torch.ones_like(y[:, :1]) if mask is None else mask)
        force = force / level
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
    return scaled, Units(frame, scene, force)


def sizes_of(problem: Restoration, units: Units) -> Sizes:
    scales = problem.scales
    if problem.kind.linear:  # Its rho follows the contrast smoothly, so that needs a gradient.
        centred = problem.y - problem.y.mean(SPACE, keepdim=True)
        contrast = (centred.square().flatten(1).mean(1) + _LEAST_CONTRAST**2).sqrt()
    else:
        contrast = (scales.deviation / units.data.unit).clamp(min=_LEAST_CONTRAST)
    slope = scales.slope / units.data.unit
    if problem.kind.suits_outliers:
        return Sizes(contrast, slope)
    if problem.kind.second_order:  # A steep plane is no harder than a level one.
        slope = torch.minimum(slope, _MOST_SLOPE * scales.excess * scales.noise / units.data.unit)
    return Sizes(contrast / scales.excess, slope / scales.excess)


def _data_frame(problem: Restoration) -> Frame:
    kind = problem.kind
    y = problem.y
    if kind.counts:  # Their origin is fixed.
        return Frame(torch.zeros_like(y[:, :, :1, :1, :1]), unit_of(y))
    lam_is_in_units_of_y = not (kind.linear or kind.blurred or kind.masked)
    return Frame.around(y, problem.penalty.strength if lam_is_in_units_of_y else None)
