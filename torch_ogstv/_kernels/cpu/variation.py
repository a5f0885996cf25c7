"""`portable.penalise` and its gradient for plain TV, in one pass with no copy.

A task is a band of rows of one image. It is divided by its own scale, so that no square overflows.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._terms.penalty import Penalty
from .jit import kernel, routine
from .launch import Array, flat, launch
from .measure import scale_of
from .registers import WIDTH, full, get, load, sign
from .rows import Rows, aligned
from .vectors import Vector, head, if_negative, magnitude, put, rsqrt, store, total

_PIXELS = 1 << 13  # in a band, so that it stays in the nearest cache
_FEWEST_ROWS = 8  # The one above a band is taken twice.


class _Images(NamedTuple):
    x: Array
    d_x: Array  # empty unless it is wanted
    strength: Array
    height: int
    width: int
    rows: int  # in a band
    isotropic: bool


class _Row(NamedTuple):
    at: int
    below: int  # itself, for the last
    inverse_scale: float
    delivers: bool  # whether it fills in its gradient


def takes(x: Tensor, penalty: Penalty, smoothing: Tensor | None, axes: int) -> bool:
    windows = penalty.windows
    plain = smoothing is None and penalty.weight_map is None and windows.weights is None
    return plain and axes == 2 and x.shape[1] == 1 and windows.single and not windows.circular


def variation(x: Tensor, penalty: Penalty, d_x: Tensor | None) -> Tensor:
    batch, _, _, height, width = x.shape
    rows = max(_PIXELS // width, _FEWEST_ROWS)
    arrays = (flat(x, x), flat(d_x, x), flat(penalty.strength, x))
    values = np.empty((batch, -(-height // rows)), arrays[0].dtype)
    images = _Images(*arrays, height, width, rows, penalty.coupled > 1)
    launch(_vary, values.size, len(images.x), images, values)
    return torch.from_numpy(values.sum(1))


@kernel
def _vary(first: int, last: int, images: _Images, values: Array) -> None:
    _each_band(first, last, aligned(2, images.width + WIDTH, WIDTH, images.x), images, values)


@routine
def _each_band(first: int, last: int, slopes: Rows, images: _Images, values: Array) -> None:
    """``slopes`` are the subgradients of a row's differences: down, and across."""
    x, d_x, strength, height, width, rows, isotropic = images
    whole = (width - 1) // WIDTH * WIDTH
    for task in range(first, last):
        sample, band = divmod(task, values.shape[1])
        top, bottom = band * rows, min((band + 1) * rows, height)
        above, start = max(top - 1, 0), sample * height * width
        scale = 1.0
        if isotropic:
            scale = scale_of(x[start + above * width : start + min(bottom + 1, height) * width])
        for i in range(0, width, WIDTH):
            put(slopes, i, full(0, x))
        norms = full(0, x)
        for y in range(above, bottom):
            at = start + y * width
            row = _Row(
                at, at + width if y < height - 1 else at, 1 / scale, y >= top and len(d_x) > 0
            )
            sums = full(0, x)
            for i in range(0, whole, WIDTH):
                sums += _norms(images, slopes, row, i, WIDTH, WIDTH)
            sums += _norms(images, slopes, row, whole, width - whole, width - whole - 1)
            if y >= top:
                norms += sums
            if row.delivers:
                factor = strength[sample]
                for i in range(0, width, WIDTH):
                    pull = load(d_x, at + i, width - i) + get(slopes[1], i - 1)
                    store(d_x, at + i, width - i, factor * pull)
        values[sample, band] = scale * strength[sample] * total(norms)


@routine
def _norms(images: _Images, slopes: Rows, row: _Row, i: int, n: int, followed: int) -> Vector:
    """Of ``n`` pixels, of which so many are ``followed`` by another.

    It leaves their gradient, but for the strength and the share of the pixel to the left.
    """
    x = images.x
    here = load(x, row.at + i, n)
    down = load(x, row.below + i, n) - here
    across = head(load(x, row.at + i + 1, followed) - here, 0, followed)
    if images.isotropic:
        down, across = down * row.inverse_scale, across * row.inverse_scale
        energy = down * down + across * across
        inverse = if_negative(0 - energy, rsqrt(energy), 0)
        norms, down, across = energy * inverse, down * inverse, across * inverse
    else:
        norms, down, across = magnitude(down) + magnitude(across), sign(down), sign(across)
    if row.delivers:
        store(images.d_x, row.at + i, n, get(slopes, i) - down - across)
    put(slopes, i, down)
    put(slopes[1], i, across)
    return norms
