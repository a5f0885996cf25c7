"""Holes in images ``(C, H, W)``: the places where ``seen (1 or C, H, W)`` is false."""

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from ..._ops import readable
from .pyramid import enlarged, halved

_REACH = 4  # pixels
_ENOUGH = 4  # A pixel of which one part in this many was seen needs nothing from coarser scales.


def filled(y: Tensor, seen: Tensor) -> Tensor:
    """``y`` with smooth values in its holes, each from the finest scale that sees any."""
    return y if seen.all() else interpolated(y, seen)


def interpolated(y: Tensor, seen: Tensor) -> Tensor:
    """`filled`, without reading a value."""
    return _completed(torch.where(seen, y, 0), seen.to(y.dtype))


def remote(seen: Tensor) -> Tensor:
    """The places deep inside a hole. A solver would take thousands of steps to fill them in, and
    they have next to no bearing on what was seen, so they may keep their `filled` values."""
    return ~near(seen, _REACH)


def wide_holes(seen: Tensor) -> Tensor | None:
    """Those that have `remote` places, up to their edges; ``None`` if it is known that none has."""
    deep = remote(seen)
    return None if readable(deep) and not deep.any() else near(deep, _REACH)


def near(marks: Tensor, reach: int) -> Tensor:
    """The places within so many rows and columns of a marked one."""
    spread = marks.float()
    for window in ((2 * reach + 1, 1), (1, 2 * reach + 1)):
        spread = max_pool2d(spread, window, stride=1, padding=[side // 2 for side in window])
    return spread > 0


def _completed(weighted: Tensor, weights: Tensor) -> Tensor:
    means = weighted / weights.clamp(min=torch.finfo(weights.dtype).tiny)
    if max(means.shape[1:]) == 1:
        return means
    coarse = _completed(halved(weighted), halved(weights))
    trust = (_ENOUGH * weights).clamp(max=1)
    return torch.lerp(enlarged(coarse, means.shape[1:]), means, trust)
