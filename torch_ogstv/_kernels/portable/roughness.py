"""The total variation of planes ``(B, C, H, W)``, of the first or the second order, with weights.

A difference counts by the least weight that the mask gives its ends, and ``x`` is ignored where
that is zero. ``down`` and ``across`` are further factors on the first differences. Each of the
three has one channel, or one for each plane.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._terms.fields import root
from ..._terms.normalisation import scale_of

# The axes of each difference, and how many entries of the gradient or the Hessian it stands for.
_DIFFERENCES = {1: (((2,), 1), ((3,), 1)), 2: (((2, 2), 1), ((3, 3), 1), ((2, 3), 2))}


def roughness(
    x: Tensor,
    mask: Tensor | None,
    down: Tensor | None,
    across: Tensor | None,
    order: int,
    isotropic: bool,
) -> Tensor:
    """One value for each plane."""
    parts, scale = _weighted(x, mask, (down, across, None), order)
    sizes = torch.zeros_like(x)
    for _, count, weight, v in parts:
        sizes = sizes + count * ((weight * v).square() if isotropic else weight * v.abs())
    return scale * (root(sizes) if isotropic else sizes).sum((2, 3))


def roughness_with_gradient(
    x: Tensor,
    mask: Tensor | None,
    down: Tensor | None,
    across: Tensor | None,
    order: int,
    isotropic: bool,
) -> tuple[Tensor, Tensor]:
    parts, _ = _weighted(x, mask, (down, across, None), order)
    energy = d_x = torch.zeros_like(x)
    for _, count, weight, v in parts:
        energy = energy + count * (weight * v).square()
    flat = energy == 0
    # A second derivative cubes the inverse norm, which for so small a one would overflow.
    energy = torch.where(energy < torch.finfo(x.dtype).tiny ** 0.6, energy.detach(), energy)
    inverse_norms = torch.where(flat, 1, energy).rsqrt() * ~flat
    for axes, count, weight, v in parts:
        pull = count * weight * (weight * v * inverse_norms if isotropic else v.sign())
        for axis in axes:
            pull = pull.roll(1, axis) - pull
        d_x = d_x + pull
    return roughness(x, mask, down, across, order, isotropic), d_x.contiguous()


def _weighted(
    x: Tensor, mask: Tensor | None, factors: tuple[Tensor | None, ...], order: int
) -> tuple[list[tuple[tuple[int, ...], int, Tensor, Tensor]], Tensor]:
    """Each difference's axes, count, weight and value; and the scale of the values, ``(B, C)``."""
    x, mask = (x, torch.ones_like(x[:1, :1])) if mask is None else (x.where(mask > 0, 0), mask)
    scale = scale_of(x.flatten(0, 1)).view(x.shape[:2])
    x, parts = x / scale[..., None, None], []
    for (axes, count), factor in zip(_DIFFERENCES[order], factors, strict=False):
        weight, v = mask, x
        for axis in axes:
            weight, v = weight.minimum(_ahead(weight, axis)), _ahead(v, axis) - v
        parts.append((axes, count, weight if factor is None else weight * factor, v))
    return parts, scale


def _ahead(x: Tensor, axis: int) -> Tensor:
    return pad(x, (0, 0, 0, 1))[:, :, 1:] if axis == 2 else pad(x, (0, 1))[..., 1:]
