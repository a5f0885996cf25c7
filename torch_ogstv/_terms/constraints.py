"""Constraints, whose proximal maps are projections."""

from typing import NamedTuple

import torch
from torch import Tensor

from .operands import Proximal


class Box(NamedTuple):
    """The constraint ``low ≤ z ≤ high``."""

    low: Tensor
    high: Tensor

    def prox(self, u: Tensor) -> Tensor:
        return torch.clamp(u, self.low, self.high)

    def times(self, factor: Tensor) -> "Box":
        return self

    def fused(self, share: Tensor) -> Proximal:
        return Proximal(self.low, self.high, share, "box")
