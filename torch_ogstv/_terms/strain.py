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

COMPONENTS = 3

_DOWN = -2
_ACROSS = -1
_MIXED = math.sqrt(0.5)


def strain(w: Tensor) -> Tensor:
    """``Ew``, from ``(B, 2C, 1, H, W)`` to ``(B, 3C, 1, H, W)``."""
    down, across = w.chunk(2, 1)
    mixed = (down.roll(-1, _ACROSS) - down) + (across.roll(-1, _DOWN) - across)
    return torch.cat(
        [down - down.roll(1, _DOWN), across - across.roll(1, _ACROSS), _MIXED * mixed], 1
    )


def strain_transposed(e: Tensor) -> Tensor:
    vertical, horizontal, mixed = e.chunk(COMPONENTS, 1)
    mixed = _MIXED * mixed
    down = (vertical - vertical.roll(-1, _DOWN)) + (mixed.roll(1, _ACROSS) - mixed)
    across = (horizontal - horizontal.roll(-1, _ACROSS)) + (mixed.roll(1, _DOWN) - mixed)
    return torch.cat([down, across], 1)


def strain_inside(x: Tensor, extent: Sequence[int]) -> Tensor:
    """1 for each entry of the strain of images ``x`` that lies wholly within ``extent``, else 0."""
    _, height, width = extent
    i = torch.arange(x.shape[_DOWN], device=x.device)[:, None]
    j = torch.arange(x.shape[_ACROSS], device=x.device)
    vertical = (i > 0) & (i < height - 1) & (j < width)
    horizontal = (j > 0) & (j < width - 1) & (i < height)
    mixed = (i < height - 1) & (j < width - 1)
    masks = torch.stack([vertical, horizontal, mixed])[:, None]
    return masks.repeat_interleave(x.shape[1], 0).to(x.dtype)
