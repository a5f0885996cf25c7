"""Measuring the statistics of each sample."""

import torch
from torch import Tensor

from ..._terms.fields import rms
from ..._terms.normalisation import normalise
from ..._terms.statistics import statistics_of


def survey(y: Tensor, mask: Tensor | None, axes: int) -> Tensor:
    """The `Statistics` of a field, as the columns of ``(B, 5)``."""
    return torch.stack(list(statistics_of(y, mask, axes)), 1)


def progress(x: Tensor, earlier: Tensor) -> tuple[Tensor, Tensor]:
    """For each sample, at any scale: the RMS of ``x − earlier``, and the deviation of ``x``."""
    change, scale = normalise(x - earlier)
    values, size = normalise(x)
    return scale * rms(change), size * values.flatten(1).std(1, correction=0)
