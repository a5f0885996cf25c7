"""What the filler starts from.

It continues edges for a few pixels, and further in keeps what it was given. An interpolation would
carry distant colours into a wide hole, so there `functional.ogstv2d` fills in from the rim alone.
"""

import torch
from torch import Tensor

from .. import functional as F
from .._estimation.blind.holes import interpolated, near, wide_holes
from ._filler import contrast_of

_RIM = 2  # pixels
_LAM = 0.006  # of the contrast
_STEPS = 30


def smoothly_filled(y: Tensor, seen: Tensor) -> Tensor:
    """Both are ``(B, C, H, W)``."""
    return interpolated(y.flatten(0, 1), seen.flatten(0, 1)).view_as(y)


def filled_from_rims(y: Tensor, seen: Tensor) -> Tensor:
    """``y`` is `smoothly_filled`, and of order one. Only its wide holes change."""
    wide = wide_holes(seen)
    if wide is None:
        return y
    start = torch.where(wide, smoothly_filled(y, seen & near(wide, _RIM)), y)
    found = F.solve(F.ogstv2d, start, _LAM * contrast_of(y), mask=~wide, iters=_STEPS, start=start)
    return torch.where(wide, found.x, y)
