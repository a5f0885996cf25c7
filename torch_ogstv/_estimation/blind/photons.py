"""Counts of a few photons, most of whose pixels are equal. No median can measure their noise."""

import math

import torch
from torch import Tensor

_MOST_PHOTONS = 1.5  # in a pixel, on average
_FEWEST_SINGLES = 0.2  # among the pixels that have any
_OFF_STEP = 0.02


def shot_variances(y: Tensor) -> Tensor | None:
    """The mean variance of each channel of ``y (C, H, W)``, if all hold counts or are flat."""
    variances = []
    for plane in y.detach():
        variance = _shot_variance(plane)
        if variance is None:
            return None
        variances.append(variance)
    return y.new_tensor(variances) if any(variances) else None


def _shot_variance(plane: Tensor) -> float | None:
    """Its square root is in the plane's units, whatever the value of one photon and of none."""
    seen = plane.isfinite()
    light = torch.where(seen, plane - plane.masked_fill(~seen, torch.inf).min(), 0)
    if not light.any():
        return 0.0
    step = light.masked_fill(light == 0, torch.inf).min()
    counts = light.div_(step)
    mean = float(counts.sum() / seen.sum())
    if mean > _MOST_PHOTONS or 2 * counts.count_nonzero() > seen.sum():
        return None
    if (counts - counts.round()).abs().max() > _OFF_STEP:
        return None
    counts = counts.round_()
    if (counts == 1).sum() < _FEWEST_SINGLES * counts.count_nonzero() or not _coincide(
        counts, mean
    ):
        return None
    return mean * float(step) ** 2


def _coincide(counts: Tensor, mean: float) -> bool:
    """Photons share a pixel as often as they meet in neighbours. The dots of a drawing never do."""
    pairs = float((counts * (counts - 1)).sum()) / 2
    meetings = float((counts[:, 1:] * counts[:, :-1]).sum() + (counts[1:] * counts[:-1]).sum()) / 4
    expected = max(meetings, mean * float(counts.sum()) / 2)
    return pairs > expected / 2 - math.sqrt(expected)
