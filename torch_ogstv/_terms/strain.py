"""``E``: the symmetrised gradient of a vector field ``w``, laid out as `differences` are.

``w`` lies between two pixels. So its change along its own axis lies on a pixel, and is a backward
difference, while the mixed term lies on a corner. For ``w = Dx``, this is the Hessian of ``x``.
The mixed term carries a factor ``√2``, as it stands twice in the matrix. Then
``EᵀE = (DᵀD + DDᵀ) / 2``, where ``DᵀD`` acts on each component. `stencils.STRAIN` is the map.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .penalty import Penalty

AXES = 2
COMPONENTS = 3

_DOWN = -2
_ACROSS = -1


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


def strain_penalty(first: Penalty, factor: Tensor) -> Penalty:
    """The penalty of ``Ew``, which is ``factor (B,)`` times as strong as the first order's."""
    coupled = first.coupled // AXES * COMPONENTS
    return first._replace(strength=factor * first.strength, coupled=coupled, inside=None)
