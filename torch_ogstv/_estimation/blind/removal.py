"""Taking a known noise out of an image: OGS-TV at three scales, from coarse to fine.

A penalty on neighbours' differences hardly sees blotches that are many pixels wide. At half or a
quarter of the size they are fine noise again.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._problems import pieces
from ..._problems.images import ImageProblem, pose_image
from ..._problems.runner import minimise
from ..._terms.statistics import typical_difference
from ..rule import lam_by_rule
from .components import Components
from .holes import filled, remote
from .noise_model import NoiseModel, marks_of
from .pyramid import enlarged, pyramid


class Tuning(NamedTuple):
    """How far the noise that is coarser than white raises the strength at each scale."""

    mixing: Tensor  # (scales, BANDS − 1): from each coarser band's excess to a scale's variance
    gain: Tensor  # on the finest band, whose estimate is wary
    caution: Tensor  # The excess counts by this power of the band's purity.


# ``python -m training.noise_scales`` prints these.
_MIXING = ((0.7609, 0.0295, 0.0032), (0.0643, 0.0335, 0.0112), (0.0003, 0.0014, 0.0071))
_GAIN = 1.3586
_CAUTION = 0.4209

_GROUP_STEPS = 25  # Groups at the rule's lam converge early.
_LEAST_NOISE = 0.05  # of a typical difference
_TINY = 1e-20


def fitted_tuning(like: Tensor) -> Tuning:
    return Tuning._make(map(like.new_tensor, (_MIXING, _GAIN, _CAUTION)))


def removed(
    components: Components, noise_models: list[NoiseModel], tuning: Tuning, group_size: int
) -> Tensor:
    """What denoising adds to the image."""
    changes = [
        change_of(components, index, noise_model, tuning, group_size)
        for index, noise_model in enumerate(noise_models)
    ]
    return components.in_channels(torch.cat(changes))


def change_of(
    components: Components, index: int, noise_model: NoiseModel, tuning: Tuning, group_size: int
) -> Tensor:
    plane = components.planes[index, None]
    seen = marks_of(components.seen, index)
    least = 0.0
    if not seen.all():
        least = float(_LEAST_NOISE * typical_difference(plane[None, None], axes=2)) ** 2
    variances = _variances_by_scale(noise_model, tuning, least)
    if not variances.any():
        return torch.zeros_like(plane)

    sigma = noise_model.variances().median().sqrt().clamp(min=_TINY)
    gapped = plane.detach().masked_fill(~seen, torch.nan)
    lam_per_sigma = lam_by_rule(_problem(gapped, 0.0, group_size), sigma).lam[0] / sigma
    del gapped

    change = None
    images = pyramid(filled(plane, seen), len(variances))
    for level in reversed(range(len(variances))):
        image = images[level]
        data = image if change is None else image + enlarged(change, image.shape[1:])
        lam = (
            lam_per_sigma
            * (noise_model.at(variances[level], components.brightness[index]) + _TINY).sqrt()
        )
        operands = [data, enlarged(lam[None], image.shape[1:]) if lam.ndim else lam]
        if level == 0 and not seen.all():
            operands.append(seen | remote(seen))
        change = pieces.in_pieces(partial(_solve, group_size), operands, pieces.SIDE) - image
    assert change is not None
    return change + (images[0] - plane)


def _variances_by_scale(noise_model: NoiseModel, tuning: Tuning, least: float) -> Tensor:
    """Those of the white noise that calls for the same ``lam``, as ``(scales, BINS)``.

    Even without noise, a gap needs a penalty to fill it, and so the ``least``.
    """
    finest = noise_model.powers[:, :1].T.clamp(min=least)
    if noise_model.brightness is None:
        return finest
    excess = (noise_model.powers[:, 1:].T - finest).clamp(min=0)
    trusted = excess * noise_model.purity[1:, None] ** tuning.caution
    return tuning.mixing @ trusted + pad(tuning.gain * finest, (0, 0, 0, len(tuning.mixing) - 1))


def _solve(group_size: int, y: Tensor, lam: Tensor, mask: Tensor | None = None) -> Tensor:
    iters = _GROUP_STEPS if group_size > 1 and mask is None else None
    return minimise(_problem, iters, None, y, lam, group_size, mask)


def _problem(
    y: Tensor, lam: Tensor | float, group_size: int, mask: Tensor | None = None
) -> ImageProblem:
    return pose_image(2, y, lam, group_size, isotropic=False, mask=mask)
