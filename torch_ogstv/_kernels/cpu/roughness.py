"""`portable.roughness` and its gradient, in one pass.

A task is a band of rows of one plane. It is copied with its mask into flat buffers, in which the
mask is zero beyond the plane, so that no loop has to know of an edge.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._terms.fields import empty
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


class _Planes(NamedTuple):
    """Absent arrays are empty."""

    x: Array
    mask: Array
    down: Array
    across: Array
    d_x: Array
    channels: int
    height: int
    width: int
    pitch: int  # of the buffers
    rows: int  # in a band
    rim: int  # rows on each side of it
    order: int
    isotropic: bool


def roughness(x: Tensor, *operands: Tensor | int | None) -> Tensor:
    return _launch(None, x, *operands)  # type: ignore[arg-type]


def roughness_with_gradient(x: Tensor, *operands: Tensor | int | None) -> tuple[Tensor, Tensor]:
    d_x = empty(x)
    return _launch(d_x, x, *operands), d_x  # type: ignore[arg-type]


def _launch(
    d_x: Tensor | None,
    x: Tensor,
    mask: Tensor | None,
    down: Tensor | None,
    across: Tensor | None,
    order: int,
    isotropic: bool,
) -> Tensor:
    batch, channels, height, width = x.shape
    rows, pitch = (
        min(max(_PIXELS // width, _FEWEST_ROWS), height),
        ((width + 1) // WIDTH + 1) * WIDTH,
    )
    arrays = [flat(each, x) for each in (x, mask, down, across, d_x)]
    sizes = (channels, height, width, pitch, rows, order * (height > 1))
    values = np.empty((batch * channels, -(-height // rows)), arrays[0].dtype)
    launch(
        _roughen, values.size, x.numel(), _Planes._make([*arrays, *sizes, order, isotropic]), values
    )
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
        scale = _fetch(buffers, planes, plane, top - rim, rows + 2 * rim)
        inverse, norms = full(1 / scale, planes.x), full(0, planes.x)
        for row in range(rim + rows):
            y, sums = max(top - rim + row, 0), full(0, planes.x)
            if planes.order == 1:
                down, across = (
                    _start(planes.down, planes, plane, y),
                    _start(planes.across, planes, plane, y),
                )
                for i in range(0, pitch, WIDTH):
                    n = planes.width - i
                    factors = (
                        _factor(planes.down, down + i, n),
                        _factor(planes.across, across + i, n),
                    )
                    sums += _first_order(buffers, planes, row * pitch + i, inverse, factors)
            else:
                for i in range(0, pitch, WIDTH):
                    sums += _second_order(buffers, planes, row * pitch + i, inverse)
            if row >= rim:
                norms += sums
                if len(planes.d_x):
                    _deliver(
                        buffers, planes, row * pitch, (plane * planes.height + y) * planes.width
                    )
        values[plane, band] = scale * total(norms)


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
    """Returns the band's scale."""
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
    return power_of_two(float(largest(most)))


@routine
def _slope(buffers: Rows, i: int, step: int, inverse: Vector) -> tuple[Vector, Vector]:
    """A first difference, and its weight."""
    x, mask = buffers[_X], buffers[_MASK]
    return get(x, i + step) * inverse - get(x, i) * inverse, _least(
        get(mask, i), get(mask, i + step)
    )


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
) -> Vector:
    down, down_weight = _slope(buffers, i, planes.rim * planes.pitch, inverse)
    across, across_weight = _slope(buffers, i, 1, inverse)
    zero = full(0, planes.x)
    weights = down_weight * factors[0], across_weight * factors[1], zero
    return _norm(buffers, planes, i, (down, across, zero), weights)


@routine
def _second_order(buffers: Rows, planes: _Planes, i: int, inverse: Vector) -> Vector:
    across, across_weight = _bend(buffers, i, 1, 1, inverse)
    down = down_weight = mixed = mixed_weight = full(0, planes.x)
    if planes.rim:
        down, down_weight = _bend(buffers, i, planes.pitch, planes.pitch, inverse)
        mixed, mixed_weight = _bend(buffers, i, planes.pitch, 1, inverse)
    weights = down_weight, across_weight, mixed_weight
    return _norm(buffers, planes, i, (down, across, mixed), weights)


@routine
def _norm(
    buffers: Rows, planes: _Planes, i: int, v: tuple[Vector, ...], weights: tuple[Vector, ...]
) -> Vector:
    """It leaves the subgradients. The mixed difference counts twice."""
    down, across, mixed = v[0] * weights[0], v[1] * weights[1], v[2] * weights[2]
    if planes.isotropic:
        energy = down * down + across * across + 2 * mixed * mixed
        inverse = if_negative(_FLAT - energy, rsqrt(energy), 0)
        norm = energy * inverse
        down, across, mixed = down * inverse, across * inverse, mixed * inverse
    else:
        norm = magnitude(down) + magnitude(across) + 2 * magnitude(mixed)
        down, across, mixed = sign(down), sign(across), sign(mixed)
    put(buffers[_DOWN], i, down * weights[0])
    put(buffers[_ACROSS], i, across * weights[1])
    put(buffers[_MIXED], i, 2 * mixed * weights[2])
    return norm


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
