"""`portable.roughness` and its gradient, in one pass.

A task is a band of rows of one plane. It is copied with its mask into flat buffers, in which the
mask is zero beyond the plane, so that no loop has to know of an edge.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._terms.fields import empty
from ..._terms.operands import Weighting
from .jit import kernel, routine
from .launch import Array, flat, launch
from .measure import power_of_two
from .registers import WIDTH, full, get, load, sign
from .rows import Rows, aligned
from .vectors import Vector, head, if_negative, largest, magnitude, put, rsqrt, store, total

_PIXELS = 1 << 12  # in a band
_FEWEST_ROWS = 12  # Those around a band are taken twice.
_FLAT = 1e-36  # A smaller energy may be subnormal, and have no finite inverse root.
_X, _MASK, _DOWN, _ACROSS, _MIXED = range(5)  # the buffers. The last three hold subgradients.

Triple = tuple[Vector, Vector, Vector]


class _Planes(NamedTuple):
    """Absent arrays are empty."""

    x: Array
    mask: Array
    down: Array
    across: Array
    lam: Array
    smoothing: Array
    d_x: Array
    channels: int
    height: int
    width: int
    pitch: int  # of the buffers
    rows: int  # in a band
    rim: int  # rows on each side of it
    order: int
    isotropic: bool


def roughness(x: Tensor, weighting: Weighting, order: int, isotropic: bool) -> Tensor:
    return _launch(x, None, weighting, order, isotropic)


def roughness_with_gradient(
    x: Tensor, weighting: Weighting, order: int, isotropic: bool
) -> tuple[Tensor, Tensor]:
    d_x = empty(x)
    return _launch(x, d_x, weighting, order, isotropic), d_x


def _launch(
    x: Tensor, d_x: Tensor | None, weighting: Weighting, order: int, isotropic: bool
) -> Tensor:
    batch, channels, height, width = x.shape
    rows = min(max(_PIXELS // width, _FEWEST_ROWS), height)
    pitch = ((width + 1) // WIDTH + 1) * WIDTH
    arrays = [flat(each, x) for each in (x, *weighting, d_x)]
    sizes = (channels, height, width, pitch, rows, order * (height > 1))
    values = np.empty((batch * channels, -(-height // rows)), arrays[0].dtype)
    planes = _Planes._make([*arrays, *sizes, order, isotropic])
    launch(_roughen, values.size, x.numel(), planes, values)
    return torch.from_numpy(values.sum(1)).view(batch, channels)


@kernel
def _roughen(first: int, last: int, planes: _Planes, values: Array) -> None:
    length = (planes.rows + 2 * planes.rim) * planes.pitch
    _each_band(first, last, aligned(5, length, 2 * WIDTH, planes.x), planes, values)


@routine
def _each_band(first: int, last: int, buffers: Rows, planes: _Planes, values: Array) -> None:
    rim, pitch = planes.rim, planes.pitch
    for task in range(first, last):
        plane, band = divmod(task, values.shape[1])
        top = band * planes.rows
        rows = min(planes.rows, planes.height - top)
        smoothing = planes.smoothing[plane] * 1.0 if len(planes.smoothing) else 0.0
        most = _fetch(buffers, planes, plane, top - rim, rows + 2 * rim)
        scale = power_of_two(max(most, smoothing))
        units = full(1 / scale, planes.x), full(smoothing / scale, planes.x)
        norms = full(0, planes.x)
        for row in range(rim + rows):
            y = max(top - rim + row, 0)
            sums = _sum_row(buffers, planes, plane, y, row * pitch, units)
            if row >= rim:
                norms += sums
                if len(planes.d_x):
                    _deliver(buffers, planes, row * pitch, _start(planes.x, planes, plane, y))
        values[plane, band] = scale * total(norms)


@routine
def _sum_row(
    buffers: Rows, planes: _Planes, plane: int, y: int, start: int, units: tuple[Vector, Vector]
) -> Vector:
    """``units`` are one over the band's scale, and the smoothing in that scale."""
    (inverse, s), sums = units, full(0, planes.x)
    down = _start(planes.down, planes, plane, y)
    across = _start(planes.across, planes, plane, y)
    lam = _start(planes.lam, planes, plane, y)
    for i in range(0, planes.pitch, WIDTH):
        n = planes.width - i
        if planes.order == 1:
            factors = _factor(planes.down, down + i, n), _factor(planes.across, across + i, n)
            v, weights = _first_order(buffers, planes, start + i, inverse, factors)
        else:
            v, weights = _second_order(buffers, planes, start + i, inverse)
        factor = load(planes.lam, lam + i, n) if len(planes.lam) else full(1, planes.x)
        sums += _norm(buffers, planes, start + i, v, weights, factor, s)
    return sums


@routine
def _start(operand: Array, planes: _Planes, plane: int, y: int) -> int:
    """Of a row, in an operand that the channels may share."""
    index = plane if len(operand) == len(planes.x) else plane // planes.channels
    return (index * planes.height + y) * planes.width


@routine
def _factor(operand: Array, at: int, n: int) -> Vector:
    return load(operand, at, n) if len(operand) else head(full(1, operand), 0, n)


@routine
def _fetch(buffers: Rows, planes: _Planes, plane: int, top: int, rows: int) -> float:
    """Returns the band's largest size."""
    most = full(0, planes.x)
    for row in range(rows):
        y = min(max(top + row, 0), planes.height - 1)
        width = planes.width if y == top + row else 0
        at, mask_at = _start(planes.x, planes, plane, y), _start(planes.mask, planes, plane, y)
        for i in range(0, planes.pitch, WIDTH):
            n = max(width - i, 0)
            weight = _factor(planes.mask, mask_at + i, n)
            x = if_negative(0 - weight, load(planes.x, at + i, n), 0)
            put(buffers[_X], row * planes.pitch + i, x)
            put(buffers[_MASK], row * planes.pitch + i, weight)
            most = if_negative(most - magnitude(x), magnitude(x), most)
    return float(largest(most))


@routine
def _slope(buffers: Rows, i: int, step: int, inverse: Vector) -> tuple[Vector, Vector]:
    """A first difference, and its weight."""
    x, mask = buffers[_X], buffers[_MASK]
    weight = _least(get(mask, i), get(mask, i + step))
    return get(x, i + step) * inverse - get(x, i) * inverse, weight


@routine
def _bend(buffers: Rows, i: int, step: int, other: int, inverse: Vector) -> tuple[Vector, Vector]:
    """A second one."""
    here, weight = _slope(buffers, i, step, inverse)
    ahead, weight_ahead = _slope(buffers, i + other, step, inverse)
    return ahead - here, _least(weight, weight_ahead)


@routine
def _least(a: Vector, b: Vector) -> Vector:
    return if_negative(a - b, a, b)


@routine
def _first_order(
    buffers: Rows, planes: _Planes, i: int, inverse: Vector, factors: tuple[Vector, Vector]
) -> tuple[Triple, Triple]:
    """The differences down, across and mixed, and their weights."""
    down, down_weight = _slope(buffers, i, planes.rim * planes.pitch, inverse)
    across, across_weight = _slope(buffers, i, 1, inverse)
    zero = full(0, planes.x)
    weights = down_weight * factors[0], across_weight * factors[1], zero
    return (down, across, zero), weights


@routine
def _second_order(buffers: Rows, planes: _Planes, i: int, inverse: Vector) -> tuple[Triple, Triple]:
    across, across_weight = _bend(buffers, i, 1, 1, inverse)
    down = down_weight = mixed = mixed_weight = full(0, planes.x)
    if planes.rim:
        down, down_weight = _bend(buffers, i, planes.pitch, planes.pitch, inverse)
        mixed, mixed_weight = _bend(buffers, i, planes.pitch, 1, inverse)
    weights = down_weight, across_weight, mixed_weight
    return (down, across, mixed), weights


@routine
def _norm(
    buffers: Rows, planes: _Planes, i: int, v: Triple, weights: Triple, lam: Vector, s: Vector
) -> Vector:
    """It leaves the subgradients. The mixed difference counts twice."""
    down, across, mixed = v[0] * weights[0], v[1] * weights[1], v[2] * weights[2]
    if planes.isotropic:
        norm, inverse = _length(down * down + across * across + 2 * mixed * mixed, planes, s)
        down, across, mixed = down * inverse, across * inverse, mixed * inverse
    elif len(planes.smoothing):
        norm, inverse = _length(across * across, planes, s)
        across *= inverse
        if planes.rim:
            first, inverse = _length(down * down, planes, s)
            second, other = _length(mixed * mixed, planes, s)
            norm, down, mixed = norm + first + 2 * second, down * inverse, mixed * other
    else:
        norm = magnitude(down) + magnitude(across) + 2 * magnitude(mixed)
        down, across, mixed = sign(down), sign(across), sign(mixed)
    put(buffers[_DOWN], i, lam * down * weights[0])
    put(buffers[_ACROSS], i, lam * across * weights[1])
    put(buffers[_MIXED], i, 2 * lam * mixed * weights[2])
    return lam * norm


@routine
def _length(energy: Vector, planes: _Planes, s: Vector) -> tuple[Vector, Vector]:
    """The smoothed norm, and one over the root in it. Subtracting ``s`` would cancel."""
    inverse = if_negative(_FLAT - (energy + s * s), rsqrt(energy + s * s), 0)
    norm = energy * inverse
    return norm / (1 + s * inverse) if len(planes.smoothing) else norm, inverse


@routine
def _deliver(buffers: Rows, planes: _Planes, start: int, to: int) -> None:
    """One row of the gradient: the transposed differences of the subgradients."""
    down, across, mixed = buffers[_DOWN], buffers[_ACROSS], buffers[_MIXED]
    up = planes.pitch if planes.rim else 0
    for x in range(0, planes.width, WIDTH):
        i = start + x
        pull = _back(down, i, up) + _back(across, i, 1)
        if planes.order == 2:
            pull = _back(down, i - up, up) + _back(across, i - 1, 1) - pull
            pull += _back(mixed, i - up, 1) - _back(mixed, i, 1)
        store(planes.d_x, to + x, planes.width - x, pull)


@routine
def _back(row: Rows, i: int, step: int) -> Vector:
    return get(row, i - step) - get(row, i)
