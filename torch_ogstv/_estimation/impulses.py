"""Telling impulses from thin text and lines, which look the same from one pixel.

Impulses fall independently, so they make clusters only as large as chance allows at their density.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
import torch
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from .._terms.blur import convolve, transfer_function
from .blind import holes

Array = NDArray[Any]

_NEIGHBOURS = np.ones((3, 3), bool)
_OUTLYING = 0.15  # of the range, from the median of the neighbourhood
_CHANCE = 0.999  # of sparse impulses lie in clusters that count as theirs
_BEYOND_CHANCE = 2  # In a photograph, dense ones may make this times a trial's largest.
_TRIAL_SIDE = 512
_FEWEST_CLEAR = 0.004  # of the pixels
_MOST_SATURATED = 0.2  # of a photograph
SPARSE = 0.02  # Below this density, what is not an impulse can be trusted.
_FAR = 4  # times the typical misfit,
_LEAST_FAR = 0.05  # and this much of the range
_CROWDED = 0.2
_PATCH = 7  # pixels a side
_SOLID = 0.92  # of a patch that is truly black or white, but for the opposite impulses
_TRUSTED = 4.0  # the weight that keeps a pixel as it is


class Impulses(NamedTuple):
    weights: Array  # 0 on an impulse, and above 1 on what can be trusted
    extreme: float  # the density of salt and pepper
    other: float  # that of the impulses of other values
    saturated: float = 0.0  # the share of true black and white, beside which impulses hide

    @property
    def all_found(self) -> bool:
        """Whether they are salt and pepper alone, so that the rest is ordinary data."""
        alone = self.other < max(SPARSE, self.extreme / 4)
        return self.extreme >= SPARSE and alone and self.saturated < _MOST_SATURATED


def find_impulses(planes: Array) -> Impulses:
    """In ``planes (C, H, W)``, where NaN is a gap."""
    low = np.nanmin(planes)
    high = np.nanmax(planes)
    if low == high or min(planes.shape[1:]) == 1:
        return Impulses(np.ones_like(planes), 0.0, 0.0)
    weights, extreme, other, _ = zip(*(_in_plane(x, low, high) for x in planes), strict=True)
    mask = np.stack(weights)
    saturated = np.mean((mask > 0) & ((planes == low) | (planes == high)))
    return Impulses(mask, float(np.mean(extreme)), float(np.mean(other)), float(saturated))


def outliers(y: Tensor, fit: Tensor, psf: Tensor | None) -> Tensor:
    """Where ``y (C, H, W)`` is far from a fit by L1, once that is blurred as the scene was."""
    if psf is not None:
        height, width = psf.shape
        widths = ((width - 1) // 2, width // 2, (height - 1) // 2, height // 2)
        wider = pad(fit, widths, mode="replicate")
        fit = convolve(wider, transfer_function(psf.to(y), wider, axes=2), axes=2)
        fit = pad(fit, [-n for n in widths])
    misfit = (y - fit).abs()
    low, high = y[y.isfinite()].aminmax()
    return misfit > torch.maximum(_FAR * misfit.nanmedian(), _LEAST_FAR * (high - low))


def _in_plane(plane: Array, low: float, high: float) -> Impulses:
    between = np.mean((plane > low) & (plane < high))
    pepper, pepper_density = _specks(plane == low, greedy=bool(between > 1 / 2))
    salt, salt_density = _specks(plane == high, greedy=bool(between > 1 / 2))
    extreme = pepper_density + salt_density
    if extreme > _CROWDED and between > (1 - extreme) / 2:
        pepper = _outside_patches(plane == low, plane != high, pepper_density)
        salt = _outside_patches(plane == high, plane != low, salt_density)

    # Dense salt and pepper would spoil the medians, and so pass for impulses of other values.
    hidden = np.isnan(plane) | ((pepper | salt) & (extreme >= SPARSE))
    filled = holes.filled(torch.from_numpy(plane)[None], torch.from_numpy(~hidden)[None])[0].numpy()
    residual = (filled - scipy.ndimage.median_filter(filled, 3)) / (high - low)
    dark = residual < -_OUTLYING
    bright = residual > _OUTLYING
    # Lines run on through their crossings and their thicker parts, which a wider median sees.
    wide = (filled - scipy.ndimage.median_filter(filled, 7)) / (high - low)
    dark_specks, dark_density = _specks(dark | (wide < -_OUTLYING))
    bright_specks, bright_density = _specks(bright | (wide > _OUTLYING))
    other = dark_density + bright_density
    other = other / (1 - extreme) if extreme >= SPARSE else max(other - extreme, 0)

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


def _specks(marks: Array, greedy: bool = False) -> tuple[Array, float]:
    """The marks that may have fallen by chance, and the density at which they fell.

    That density is the share of marks among the pixels that have none around them. A photograph
    has few true marks, so there it pays to be ``greedy``.
    """
    around = scipy.ndimage.correlate(marks.astype(np.uint8), _NEIGHBOURS, mode="constant") - marks
    readable = np.mean(around == 0) > _FEWEST_CLEAR  # Not so for the paper around thin strokes.
    density = float(marks[around == 0].mean()) if readable else 0.0
    trial = np.random.default_rng(0).random((_TRIAL_SIDE, _TRIAL_SIDE)) < density
    sizes = _cluster_sizes(trial)[trial] if trial.any() else np.ones(1)
    largest = (
        _BEYOND_CHANCE * sizes.max()
        if greedy and density >= SPARSE
        else np.quantile(sizes, _CHANCE)
    )
    return marks & (_cluster_sizes(marks) <= largest), density


def _outside_patches(marks: Array, among: Array, density: float) -> Array:
    """In a photograph, crowded impulses join what is truly black or white, and so hide in it."""
    marked, counted = (scipy.ndimage.uniform_filter(1.0 * x, _PATCH) for x in (marks, among))
    solid = (marked >= _SOLID * counted) & (marked > max(1 / 2, 1 - 2 * density))
    outside: Array = marks & ~solid
    return outside


def _cluster_sizes(marks: Array) -> Array:
    labels, _ = scipy.ndimage.label(marks, _NEIGHBOURS)
    return np.bincount(labels.ravel())[labels]
