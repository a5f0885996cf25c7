"""A default call's test."""

import torch
from torch import Tensor

from ..._terms.gauge import FINEST, Gauge


def verdict(
    move: Tensor, spread: Tensor | None, gauge: Gauge, share: float, taken: int
) -> tuple[Tensor, Tensor, Tensor]:
    """For each sample: the steps ``taken``, an excess, and whether that is at most zero.

    It is the excess of the result's ``move`` over a ``share`` of the noise level.

    What is left in a nearly flat result may be all error, and so may its gradient. So if the
    result's deviation is given as its ``spread``, a lower one stands in for the level.
    """
    level = gauge.level()
    level = level if spread is None else spread.clamp(FINEST * level, level)
    excess = torch.sub(move, level, alpha=share)
    return torch.full_like(excess, taken, dtype=torch.int64), excess, excess <= 0


def empty_verdict(move: Tensor) -> tuple[Tensor, ...]:
    """Those results, for a kernel to fill."""
    return tuple(move.new_empty(move.shape, dtype=t) for t in (torch.int64, move.dtype, torch.bool))
