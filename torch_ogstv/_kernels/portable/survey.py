"""Measuring the statistics of each sample."""

import torch
from torch import Tensor

from ..._terms.statistics import statistics_of


def survey(y: Tensor, mask: Tensor | None, axes: int) -> Tensor:
    """The `Scales` of a field, as the columns of ``(B, 5)``."""
    return torch.stack(list(statistics_of(y, mask, axes)), 1)
