"""How rough an image is in each octave of frequencies, from its quietest cells to its busiest."""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d

from .pyramid import enlarged, pyramid

BANDS = 4
# The cells are sorted by brightness and cut at these shares. The signal may lie in very few.
_CUTS = (0.0, 0.1, 0.3, 0.55, 0.8, 0.94, 1.0)
BINS = len(_CUTS) - 1
SHARES = (0.03, 0.12, 0.3, 0.55, 0.85)  # The quantiles that are taken over all the cells,
BIN_SHARES = (0.15, 0.6)  # and within a bin.
SHAPE_STATISTICS = 3

_CELL = 12  # pixels a side
_FEWEST_CELLS = 24
_FEWEST_ALONG = 5  # An image with too few cells has at least this many smaller ones on each axis.
_NARROWEST = 3  # pixels, for a second difference
_LEAST_NOISY = 0.75  # of a cell that counts
_CORNER_GAIN = 18  # of second differences in both directions over first ones, for white noise
_SMOOTHEST = 8
_TINY = 1e-15

# What is left in each band of the variance of white noise.
WHITE_VARIANCES = (0.858, 0.0693, 0.0133, 0.0031)


class Roughness(NamedTuple):
    """Of one plane. Each power is the variance of the white noise that would give as much."""

    overall: Tensor  # (BANDS, SHARES)
    by_bin: Tensor  # (BINS, BANDS, BIN_SHARES)
    shapes: Tensor  # (BINS, SHAPE_STATISTICS): the medians of `_cell_shapes`
    brightness: Tensor  # (BINS,)
    bins: list[Tensor]  # the indices of each one's cells
    coverage: float  # the share of the whole cells that count
    ties: float  # the share of equal neighbours in those, which a drawing has many of
    cell_size: float  # the pixels in a cell, over those in a usual one; at most one


def cell_powers(plane: Tensor) -> Tensor:
    """``(BANDS, cells)`` for a plane ``(1, H, W)``."""
    grid = _grid(plane)
    powers = []
    levels = itertools.pairwise(pyramid(plane, BANDS + 1))
    for (fine, coarse), white in zip(levels, WHITE_VARIANCES, strict=True):
        squares = enlarged(coarse, fine.shape[1:]).sub_(fine).square_()
        powers.append(_cell_means(squares, grid).flatten() / white)
    return torch.stack(powers)


def roughness_of(
    plane: Tensor, brightness: Tensor, seen: Tensor, noisy: Tensor
) -> Roughness | None:
    """All are ``(1, H, W)`` or less. ``None`` if too little of the plane can be read."""
    grid = _grid(plane)
    whole = _cell_means((~seen).to(plane), grid) == 0
    counted = whole & (_cell_means(noisy.to(plane), grid) >= _LEAST_NOISY)
    cells = counted.flatten().nonzero()[:, 0]
    if len(cells) < _FEWEST_CELLS or min(plane.shape[1:]) < _NARROWEST:
        return None
    powers = cell_powers(plane)
    shapes = _cell_shapes(plane)
    levels = _cell_means(brightness, grid).flatten()
    cells = cells[levels[cells].argsort(stable=True)]
    edges = [round(cut * len(cells)) for cut in _CUTS]
    bins = [cells[start:stop] for start, stop in itertools.pairwise(edges)]
    return Roughness(
        overall=_quantiles(powers[:, cells], SHARES),
        by_bin=torch.stack([_quantiles(powers[:, members], BIN_SHARES) for members in bins]),
        shapes=torch.cat([_quantiles(shapes[:, members], (0.5,)).T for members in bins]),
        brightness=torch.stack([levels[members].mean() for members in bins]),
        bins=bins,
        coverage=len(cells) / int(whole.sum()),
        ties=float(_cell_means((plane.diff() == 0).to(plane), grid).flatten()[cells].mean()),
        cell_size=min(plane.numel() / (math.prod(grid) * _CELL**2), 1),
    )


def _cell_shapes(plane: Tensor) -> Tensor:
    """Statistics ``(3, cells)`` that are zero for white Gaussian noise, and grow with detail.

    They say how little power is at the highest frequencies, how much of it lies in a few
    differences, and how much those favour one direction.
    """
    grid = _grid(plane)

    def mean(x: Tensor) -> Tensor:
        return _cell_means(x, grid).flatten() + _TINY

    across = plane.diff(dim=2)
    down = plane.diff(dim=1)
    power_across = mean(across.square())
    power_down = mean(down.square())
    power = (power_across + power_down) / 2
    size = (mean(across.abs()) + mean(down.abs())) / 2
    corner = mean(across.diff(dim=2).diff(n=2, dim=1).square_())
    return torch.stack(
        [
            (_CORNER_GAIN * power / corner).log().clamp(max=_SMOOTHEST) / 2,
            3 * (2 / math.pi * power / size.square()).log().clamp(max=1),
            2 * (power_across - power_down).abs() / power,
        ]
    )


def _cell_means(plane: Tensor, grid: tuple[int, int]) -> Tensor:
    """MPS refuses cells of unequal size, so any device but CUDA hands them to the CPU."""
    return adaptive_avg_pool2d(plane if plane.is_cuda else plane.cpu(), grid).to(plane.device)


def _grid(plane: Tensor) -> tuple[int, int]:
    _, height, width = plane.shape
    rows, columns = max(height // _CELL, 1), max(width // _CELL, 1)
    if rows * columns >= _FEWEST_CELLS:
        return rows, columns
    return max(rows, _FEWEST_ALONG), max(columns, _FEWEST_ALONG)


def _quantiles(powers: Tensor, shares: tuple[float, ...]) -> Tensor:
    ranked = powers.sort(1).values
    places = powers.new_tensor(shares) * (powers.shape[1] - 1)
    below, above = ranked[:, places.floor().long()], ranked[:, places.ceil().long()]
    return torch.lerp(below, above, places.frac())
