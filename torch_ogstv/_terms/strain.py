"""``E``: the symmetrised gradient of a vector field ``w``, laid out as `differences` are.

``w`` lies between two pixels. So its change along its own axis lies on a pixel, and is a backward
difference, while the mixed term lies on a corner. For ``w = Dx``, this is the Hessian of ``x``.
The mixed term carries a factor ``√2``, as it stands twice in the matrix. Then
``EᵀE = (DᵀD + DDᵀ) / 2``, where ``DᵀD`` acts on each component.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .penalty import Penalty

AXES = 2
COMPONENTS = 3

MIXED = math.sqrt(0.5)

_DOWN = -2
_ACROSS = -1


def strain(w: Tensor) -> Tensor:
    """``Ew``, from ``(B, 2C, ...)`` to ``(B, 3C, ...)``."""
    down, across = w.chunk(AXES, 1)
    mixed = MIXED * (_change(down, _ACROSS, 1) + _change(across, _DOWN, 1))
    return torch.cat([-_change(down, _DOWN, -1), -_change(across, _ACROSS, -1), mixed], 1)


def strain_transposed(v: Tensor) -> Tensor:
    vertical, horizontal, mixed = v.chunk(COMPONENTS, 1)
    down = MIXED * _change(mixed, _ACROSS, -1) - _change(vertical, _DOWN, 1)
    return torch.cat([down, MIXED * _change(mixed, _DOWN, -1) - _change(horizontal, _ACROSS, 1)], 1)


def _change(x: Tensor, axis: int, step: int) -> Tensor:
    return x.roll(-step, axis) - x


def _inside(v: Tensor, extent: Sequence[int]) -> Tensor:
    """1 for each entry of a strain ``v`` that lies wholly within ``extent``, else 0."""
    _, height, width = extent
    i = torch.arange(v.shape[_DOWN], device=v.device)[:, None]
    j = torch.arange(v.shape[_ACROSS], device=v.device)
    vertical = (i > 0) & (i < height - 1) & (j < width)
    horizontal = (j > 0) & (j < width - 1) & (i < height)
    mixed = (i < height - 1) & (j < width - 1)
    masks = torch.stack([vertical, horizontal, mixed])[:, None]
    return masks.repeat_interleave(v.shape[1] // COMPONENTS, 0).to(v.dtype)


def strain_penalty(first: Penalty, strength: Tensor, v: Tensor) -> Penalty:
    """The penalty of a strain like ``v``. But for its ``strength``, it is the ``first`` order's."""
    inside = _inside(v, v.shape[2:] if first.extent is None else first.extent)
    return first._replace(strength=strength, coupled=v.shape[1], inside=inside)
