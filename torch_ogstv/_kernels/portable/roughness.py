"""The total variation of planes ``(B, C, H, W)``, of the first or the second order, with weights.

Where the mask is zero, ``x`` is ignored.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._terms.fields import add_up, root
from ..._terms.normalisation import power_of_two, scale_of
from ..._terms.operands import Weighting

# The axes of each difference, and how many entries of the gradient or the Hessian it stands for.
_DIFFERENCES = {1: (((2,), 1), ((3,), 1)), 2: (((2, 2), 1), ((3, 3), 1), ((2, 3), 2))}


class _Difference(NamedTuple):
    axes: tuple[int, ...]
    entries: int
    weight: Tensor
    value: Tensor


def roughness(x: Tensor, weighting: Weighting, order: int, isotropic: bool) -> Tensor:
    """One value for each plane."""
    parts, scale, s = _weighted(x, weighting, order)

    def norm(energy: Tensor) -> Tensor:
        if s is None:
            return root(energy)
        divisor = root(energy + s * s) + s
        return energy / torch.where(divisor == 0, 1, divisor)

    if isotropic:
        sizes = norm(add_up([count * (w * v).square() for _, count, w, v in parts]))
    elif s is None:
        sizes = add_up([count * w * v.abs() for _, count, w, v in parts])
    else:
        sizes = add_up([count * norm((w * v).square()) for _, count, w, v in parts])
    return scale * (sizes if weighting.lam is None else weighting.lam * sizes).sum((2, 3))


def roughness_with_gradient(
    x: Tensor, weighting: Weighting, order: int, isotropic: bool
) -> tuple[Tensor, Tensor]:
    parts, _, s = _weighted(x, weighting, order)

    def inverse_norm(energy: Tensor) -> Tensor:
        energy = energy if s is None else energy + s * s
        flat = energy == 0
        # A second derivative cubes the inverse norm, which for so small a one would overflow.
        energy = torch.where(energy < torch.finfo(x.dtype).tiny ** 0.6, energy.detach(), energy)
        return torch.where(flat, 1, energy).rsqrt() * ~flat

    if isotropic:
        shared = inverse_norm(add_up([count * (w * v).square() for _, count, w, v in parts]))
    d_x = torch.zeros_like(x)
    for axes, count, w, v in parts:
        if isotropic or s is not None:
            pull = w * v * (shared if isotropic else inverse_norm((w * v).square()))
        else:
            pull = v.sign()
        pull = count * (w if weighting.lam is None else w * weighting.lam) * pull
        for axis in axes:
            pull = pull.roll(1, axis) - pull
        d_x = d_x + pull
    return roughness(x, weighting, order, isotropic), d_x.contiguous()


def _weighted(
    x: Tensor, weighting: Weighting, order: int
) -> tuple[list[_Difference], Tensor, Tensor | None]:
    """The differences, their unit ``(B, C)``, and the smoothing in that unit."""
    mask, down, across, _, s = weighting
    x, mask = (x, torch.ones_like(x[:1, :1])) if mask is None else (x.where(mask > 0, 0), mask)
    scale = scale_of(x.flatten(0, 1)).view(x.shape[:2])
    scale = scale if s is None else power_of_two(scale.maximum(s.detach()))
    x, parts = x / scale[..., None, None], []
    for (axes, count), factor in zip(_DIFFERENCES[order], (down, across, None), strict=False):
        weight, v = mask, x
        for axis in axes:
            weight, v = weight.minimum(_ahead(weight, axis)), _ahead(v, axis) - v
        parts.append(_Difference(axes, count, weight if factor is None else weight * factor, v))
    return parts, scale, None if s is None else (s / scale)[..., None, None]


def _ahead(x: Tensor, axis: int) -> Tensor:
    return pad(x, (0, 0, 0, 1))[:, :, 1:] if axis == 2 else pad(x, (0, 1))[..., 1:]
