"""The error that JPEG leaves in an image, which undoing a blur magnifies as it does noise.

JPEG takes out the highest frequencies, where the noise is read, and adds an error at the middle
ones. Its blocks of 8×8 pixels show how much, wherever the image has since been cropped.
"""

import math

import torch
from torch import Tensor

_BLOCK = 8
_ORDER = 3  # of the differences, which leave little of a blurred scene
_SMALLEST = 3 * _BLOCK  # pixels a side
_PERIODIC = 0.2  # The finest detail of a JPEG varies across its blocks by more than this share.
_BY_CHANCE = 12  # over the side of the image, which chance adds to that
_LOST_NOISE = 1.8  # A JPEG's noise reads this many times too low, even where it hides the blocks.
_FAINT = 1e-3  # of the mean size of a difference


def with_compression(sigma: Tensor, images: Tensor) -> Tensor:
    """The white noise ``(B,)`` that is as harmful, for ``images (B, C, H, W)`` with NaN in gaps."""
    if min(images.shape[2:]) < _SMALLEST:
        return sigma
    images = images.detach()
    corners = images.diff(n=_ORDER, dim=2).diff(n=_ORDER, dim=3)
    periodic = torch.minimum(_periodic_share(corners), _periodic_share(corners.mT))
    steps = torch.minimum(_step_at_edges(images), _step_at_edges(images.mT))
    least = _PERIODIC + _BY_CHANCE / math.sqrt(math.prod(images.shape[2:]))
    return torch.where(periodic > least, torch.hypot(steps, _LOST_NOISE * sigma), sigma)


def _by_place(differences: Tensor) -> Tensor:
    """Their sizes ``(B, n, 8)``, by the place in a block."""
    whole = differences.shape[3] // _BLOCK * _BLOCK
    return differences[..., :whole].abs().unflatten(3, (-1, _BLOCK)).flatten(1, 3)


def _periodic_share(differences: Tensor) -> Tensor:
    """Each block counts alike, so that a few strong edges cannot feign a period."""
    sizes = _by_place(differences)
    sizes = sizes + _FAINT * sizes.nanmean((1, 2), keepdim=True)
    return _range((sizes / sizes.mean(2, keepdim=True)).nanmean(1))


def _step_at_edges(images: Tensor) -> Tensor:
    """A step of one adds 1, 2 and 1 to three neighbouring differences."""
    profile = _by_place(images.diff(n=_ORDER, dim=3)).nanmean(1)
    return _range(profile + (profile.roll(1, 1) + profile.roll(-1, 1)) / 2) / 2


def _range(profile: Tensor) -> Tensor:
    return profile.amax(1) - profile.amin(1)
