"""The white noise beneath any structure in tiles ``(N, S, S)``: no more than can be vouched for."""

import math

import torch
from torch import Tensor

_PATCH = 6  # pixels a side
_WEAKEST = 6  # principal axes of the patches
_QUIET = 0.1  # the share of patches, or of differences, that is read
_QUIET_CHI_SQUARED = 2.204  # that quantile, for as many axes
_QUIET_NORMAL = 0.1257  # and for the size of a normal variable
_ROUNDS = 3
_LEVEL = 1.25  # Up to this ratio, the weakest axes' variances are a plateau,
_FALLING = 1.8  # and from this one they are not.
_LAGS = ((0, 1), (1, 0), (1, 1), (0, 2), (2, 0))


def noise_floor(tiles: Tensor) -> float:
    """Its deviation. NaN marks what does not count."""
    return min(_in_weakest_axes(tiles), _between_equals(tiles))


def _in_weakest_axes(tiles: Tensor) -> float:
    """Patterns and spots span few of a patch's principal axes, and leave the others to the noise.

    Where the variances keep falling to the last axis, the noise is lower still.
    """
    patches = tiles.unfold(1, _PATCH, 2).unfold(2, _PATCH, 2).reshape(-1, _PATCH**2).double()
    patches = patches[patches.isfinite().all(1)]
    if len(patches) < 2 * _PATCH**2:
        return 0.0
    patches = patches - patches.mean(1, keepdim=True)
    weights = patches.new_ones(len(patches), 1)
    for _ in range(_ROUNDS):  # Each favours the patches that were quiet in the last.
        variances, axes = torch.linalg.eigh((weights * patches).T @ patches)
        energies = (patches @ axes[:, 1 : _WEAKEST + 1]).square().sum(1, keepdim=True)
        if not energies.quantile(_QUIET) > 0:
            return 0.0
        weights = 1 / (energies + energies.quantile(3 * _QUIET))
    chance = (1 + _PATCH / math.sqrt(len(patches))) ** 2
    fall = float(variances[_WEAKEST] / variances[1]) / chance
    trust = min(max((_FALLING - fall) / (_FALLING - _LEVEL), 0), 1)
    return trust * math.sqrt(energies.quantile(_QUIET) / _QUIET_CHI_SQUARED)


def _between_equals(tiles: Tensor) -> float:
    """In a picture of a few levels, many pixels differ from a neighbour by the noise alone."""
    side = tiles.shape[1]
    least = math.inf
    for down, across in _LAGS:
        sizes = (tiles[:, down:, across:] - tiles[:, : side - down, : side - across]).abs()
        step = sizes[sizes > 0].min() if (sizes > 0).any() else 0  # Rounding makes ties.
        least = min(least, float(sizes.flatten().nanquantile(_QUIET) + step / 2))
    return least / (math.sqrt(2) * _QUIET_NORMAL)
