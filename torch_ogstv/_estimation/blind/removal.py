"""Taking a known noise out of an image: OGS-TV at three scales, from coarse to fine.

A penalty on neighbours' differences hardly sees blotches that are many pixels wide. At half or a
quarter of the size they are fine noise again.
"""

from functools import partial

import torch
from torch import Tensor

from ..._problems import pieces
from ..._problems.images import ImageProblem
from ..._problems.solving import solve
from ..rule import lam_by_rule
from .bands import WHITE_VARIANCES
from .components import Components, components_of, mixed
from .profile import Profile, marks_of, profiles_of
from .pyramid import enlarged, pyramid

# For each scale from fine to coarse, the variance that its lam is for, as a sum over the bands.
# ``python -m training.noise_scales`` prints this table.
MIXING = (
    (0.5, 0.5, 0.0, 0.0),
    (-0.1, 0.05, 0.05, 0.0),
    (0.0, -0.02, 0.01, 0.01),
)

_EASY_STEPS = 25  # Groups at the rule's lam converge early.
_LEAST_NOISE = 1e-3  # in a plane of order one
_TINY = 1e-20


def denoised(y: Tensor, sigma: Tensor | None, group_size: int) -> Tensor:
    """For an image ``(C, H, W)``. ``sigma`` is the deviation of white noise, if that is known."""
    components = components_of(y)
    if sigma is None:
        profiles = profiles_of(components)
    else:
        profiles = [Profile.white(sigma / components.unit)] * len(y)
    change = removed(components, profiles, y.new_tensor(MIXING), group_size)
    # Adding the change leaves what had no noise exactly as it was.
    return torch.where(components.seen, y, components.offset) + change


def noise_deviation(y: Tensor) -> Tensor:
    """Of the noise at each pixel of each channel."""
    components = components_of(y.detach())
    shares = y.new_tensor(WHITE_VARIANCES) / sum(WHITE_VARIANCES)
    maps = [
        profile.at(profile.powers @ shares, brightness).expand_as(brightness)
        for profile, brightness in zip(profiles_of(components), components.brightness, strict=True)
    ]
    variances = mixed(components.basis.T.square(), torch.stack(maps))
    return components.unit * enlarged(variances.sqrt(), y.shape[1:])


def removed(
    components: Components, profiles: list[Profile], mixing: Tensor, group_size: int
) -> Tensor:
    """What denoising adds to the image."""
    changes = [
        _change(components, index, profile, mixing, group_size)
        for index, profile in enumerate(profiles)
    ]
    return components.in_channels(torch.cat(changes))


def _change(
    components: Components, index: int, profile: Profile, mixing: Tensor, group_size: int
) -> Tensor:
    plane = components.planes[index, None]
    seen = marks_of(components.seen, index)
    variances = (mixing @ profile.powers.T).clamp(min=0)
    if seen.all() and not variances.any():
        return torch.zeros_like(plane)
    if not seen.all():  # Even without noise, a gap needs a penalty to fill it.
        variances = torch.cat([variances[:1].clamp(min=_LEAST_NOISE**2), variances[1:]])

    sigma = variances[0].detach().median().sqrt().clamp(min=_TINY)
    gapped = plane.detach().masked_fill(~seen, torch.nan)
    lam_per_sigma = lam_by_rule(_problem(gapped, 0.0, group_size), sigma)[0] / sigma
    del gapped

    change = None
    images = pyramid(plane, len(mixing))
    for level in reversed(range(len(mixing))):
        image = images[level]
        data = image if change is None else image + enlarged(change, image.shape[1:])
        lam = (
            lam_per_sigma
            * (profile.at(variances[level], components.brightness[index]) + _TINY).sqrt()
        )
        operands = [data, enlarged(lam[None], image.shape[1:]) if lam.ndim else lam]
        if level == 0 and not seen.all():
            operands.append(seen)
        change = pieces.in_pieces(partial(_solve, group_size), operands, pieces.SIDE) - image
    assert change is not None
    return change


def _solve(group_size: int, y: Tensor, lam: Tensor, mask: Tensor | None = None) -> Tensor:
    iters = _EASY_STEPS if group_size > 1 and mask is None else None
    return solve(_problem(y, lam, group_size, mask, iters))


def _problem(
    y: Tensor,
    lam: Tensor | float,
    group_size: int,
    mask: Tensor | None = None,
    iters: int | None = None,
) -> ImageProblem:
    return ImageProblem(2, y, lam, group_size, isotropic=False, mask=mask, iters=iters)
