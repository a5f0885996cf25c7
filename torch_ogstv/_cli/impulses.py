"""Telling impulses from thin text and lines, which look the same from one pixel.

Impulses fall independently, so they make clusters only as large as chance allows at their density.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
from numpy.lib.stride_tricks import sliding_window_view

from .picture import Array

_NEIGHBOURS = np.ones((3, 3), bool)
_OUTLYING = 0.15  # of the range, from the median of the neighbourhood
_CHANCE = 0.999  # of the impulses lie in clusters that count as theirs
_TRIAL_SIDE = 512
SPARSE = 0.02  # Below this density, what is not an impulse can be trusted.
_TRUSTED = 4.0  # the weight that keeps a pixel as it is


class Impulses(NamedTuple):
    weights: Array  # 0 on an impulse, and above 1 on what can be trusted
    extreme: float  # the density of salt and pepper
    other: float  # that of the impulses of other values


def find_impulses(planes: Array) -> Impulses:
    """In ``planes (C, H, W)``, where NaN is a gap."""
    low = np.nanmin(planes)
    high = np.nanmax(planes)
    if low == high or min(planes.shape[1:]) == 1:
        return Impulses(np.ones_like(planes), 0.0, 0.0)
    weights, extreme, other = zip(*(_in_plane(x, low, high) for x in planes), strict=True)
    return Impulses(np.stack(weights), float(np.mean(extreme)), float(np.mean(other)))


def _in_plane(plane: Array, low: float, high: float) -> Impulses:
    pepper, pepper_density = _specks(plane == low)
    salt, salt_density = _specks(plane == high)
    extreme = pepper_density + salt_density

    filled = np.where(np.isnan(plane), (low + high) / 2, plane)
    residual = (filled - scipy.ndimage.median_filter(filled, 3)) / (high - low)
    dark = residual < -_OUTLYING
    bright = residual > _OUTLYING
    # Lines run on through their crossings and their thicker parts, which a wider median sees.
    wide = (filled - scipy.ndimage.median_filter(filled, 7)) / (high - low)
    dark_specks, dark_density = _specks(dark | (wide < -_OUTLYING))
    bright_specks, bright_density = _specks(bright | (wide > _OUTLYING))
    other = max(dark_density + bright_density - extreme, 0)

    if extreme + other >= SPARSE:
        return Impulses((~(pepper | salt)).astype(plane.dtype), extreme, other)
    specks = (dark & dark_specks) | (bright & bright_specks)
    # The tip of a stroke and the nook between two are like some neighbour that is no speck.
    around = sliding_window_view(
        np.pad(np.where(specks, np.nan, plane), 1, constant_values=np.nan), (3, 3)
    )
    alike = np.abs(around[specks] - plane[specks][:, None, None]) < _OUTLYING * (high - low)
    weights = np.full_like(plane, _TRUSTED)
    weights[specks] = _TRUSTED * alike.any((1, 2))
    return Impulses(weights, extreme, other)


def _specks(marks: Array) -> tuple[Array, float]:
    """The marks that may have fallen by chance, and the density at which they fell.

    That density is the share of marks among the pixels that have none around them.
    """
    around = scipy.ndimage.correlate(marks.astype(np.uint8), _NEIGHBOURS, mode="constant") - marks
    density = float(marks[around == 0].mean()) if (around == 0).any() else 0.0
    trial = np.random.default_rng(0).random((_TRIAL_SIDE, _TRIAL_SIDE)) < density
    largest = np.quantile(_cluster_sizes(trial)[trial], _CHANCE) if trial.any() else 1
    return marks & (_cluster_sizes(marks) <= largest), density


def _cluster_sizes(marks: Array) -> Array:
    labels, _ = scipy.ndimage.label(marks, _NEIGHBOURS)
    return np.bincount(labels.ravel())[labels]
