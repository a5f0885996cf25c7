"""The arithmetic of one of ADMM's splits ``v = Ax``, on either side of its proximal map."""

import torch
from torch import Tensor

from .operands import Split

RELAXATION = 1.8


def relax(ax: Tensor, split: Split, relaxation: float) -> Tensor:
    """What the proximal map is taken of: ``u = b + v + relaxation·(Ax − v)``."""
    return torch.add(relaxation * ax, split.v, alpha=2 - relaxation) - split.target


def reflect(u: Tensor, v: Tensor) -> Tensor:
    """Once ``u`` has become ``v``, the multiplier is ``b = u − v``. This is ``v − b``."""
    return torch.lerp(u, v, 2.0)


def count_axes(v: Tensor, x: Tensor) -> int:
    """Along how many axes ``v`` holds the differences of ``x``."""
    return v.shape[1] // x.shape[1]
