"""A default call's test."""

import torch
from torch import Tensor

from ..._terms.gauge import FINEST, Gauge


def excess(move: Tensor, spread: Tensor | None, gauge: Gauge, share: float) -> Tensor:
    """Of the result's ``move (B,)`` over a ``share`` of the noise level.

    What is left in a nearly flat result may be all error, and so may its gradient. So if the
    result's deviation is given as its ``spread``, a lower one stands in for the level.
    """
    level = gauge.level()
    level = level if spread is None else spread.clamp(FINEST * level, level)
    return torch.sub(move, level, alpha=share)
