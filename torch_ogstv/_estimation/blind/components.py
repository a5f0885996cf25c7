"""The principal components of an image's channels.

In a photograph they are close to brightness and two colour differences. Unrelated channels, such as
the dyes of a micrograph, stay apart.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._terms.fields import beside
from ..._terms.normalisation import scale_of
from ..background import noisy_part
from .pyramid import halved


class Components(NamedTuple):
    """Of order one: the image is ``offset + unit · basisᵀ planes``."""

    planes: Tensor  # (C, H, W), with zeros in the gaps
    brightness: (
        Tensor  # at half the size: for each, the mean of the channels that its noise is from
    )
    seen: Tensor  # (1 or C, H, W)
    noisy: Tensor  # likewise: seen, and not a background without noise
    basis: Tensor  # (C, C), orthonormal
    offset: Tensor  # (C, 1, 1)
    unit: Tensor

    def in_channels(self, planes: Tensor) -> Tensor:
        return mixed(self.unit * self.basis.T, planes)


def components_of(y: Tensor) -> Components:
    seen = y.isfinite()
    values = y.detach().masked_fill(~seen, torch.nan)
    noisy = noisy_part(values[:, None, None])[:, 0, 0].isfinite()
    offset = values.nanmean((1, 2), keepdim=True).nan_to_num()
    del values
    centred = torch.where(seen, y - offset, 0)
    unit = scale_of(centred[None])[0]
    centred = centred / unit
    small = halved(centred.detach())

    # A gap in one channel would spread to all the components.
    if len(y) == 1 or not (seen == seen[:1]).all():
        identity = torch.eye(len(y), dtype=y.dtype, device=y.device)
        return Components(centred, small, seen, noisy, identity, offset, unit)
    basis = _principal_axes(halved(small))
    brightness = mixed(basis.square(), small)
    return Components(
        mixed(basis, centred), brightness, seen[:1], noisy.any(0)[None], basis, offset, unit
    )


def mixed(matrix: Tensor, planes: Tensor) -> Tensor:
    """A matrix product might round to TF32 or a half type, which is coarser than weak noise."""
    result = matrix[:, 0, None, None] * planes[0]
    for column, plane in zip(matrix.T[1:], planes[1:], strict=True):
        result.addcmul_(column[:, None, None], plane)
    return result


def _principal_axes(x: Tensor) -> Tensor:
    """Of the differences, as rows, with the strongest first."""
    steps = torch.cat([x.diff(dim=axis).flatten(1) for axis in (1, 2)], 1).cpu().double()
    _, vectors = torch.linalg.eigh(steps @ steps.T)
    return beside(vectors.T.flip(0), x, x.dtype)
