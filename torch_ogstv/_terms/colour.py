"""Opponent channels: brightness, red against blue, and green against both.

The change from red, green and blue is orthonormal, so white noise stays white, at the same level.
"""

import math

import torch
from torch import Tensor

CHANNELS = 3

_ROOT_2 = math.sqrt(2)
_ROOT_3 = math.sqrt(3)
_ROOT_6 = math.sqrt(6)


def to_opponent(x: Tensor, axis: int = 1) -> Tensor:
    """Each colour takes up a third of ``axis``."""
    red, green, blue = x.chunk(CHANNELS, axis)
    magenta = red + blue
    parts = [(magenta + green) / _ROOT_3, (red - blue) / _ROOT_2, (2 * green - magenta) / _ROOT_6]
    return torch.cat(parts, axis)


def opponent_deviations(sigma: Tensor) -> Tensor:
    """Those of independent noise in red, green and blue, which lie along axis 1."""
    red, green, blue = sigma.unbind(1)
    none = torch.zeros_like(red)
    alone = [(red, none, none), (none, green, none), (none, none, blue)]
    shares = torch.stack([to_opponent(torch.stack(colours, 1)) for colours in alone])
    return torch.linalg.vector_norm(shares, dim=0)


def from_opponent(x: Tensor, axis: int = 1) -> Tensor:
    brightness, redness, greenness = x.chunk(CHANNELS, axis)
    grey = brightness / _ROOT_3
    warm = redness / _ROOT_2
    tint = greenness / _ROOT_6
    return torch.cat([grey - tint + warm, grey + 2 * tint, grey - tint - warm], axis)
