"""`portable.penalise` and its gradient.

A task is one tile of one sample. It is copied into the flat buffers of `tiles`, with a rim as wide
as its windows and differences reach, and is divided by its own scale, so that no square overflows.
Tasks run through the batch first, because a tile's masks are the same in every sample.
"""

import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._terms.fields import absent, empty
from ..._terms.penalty import Penalty
from ..geometry import Geometry
from ..portable.gradients import fold_weight_map
from . import variation
from .jit import allocator, kernel, routine
from .launch import Array, flat, launch
from .measure import power_of_two
from .registers import WIDTH, full, get, sign
from .rows import Rows, aligned
from .simd import LANES, get_wide
from .simd import full as full_wide
from .tiles import (
    Grid,
    Tile,
    copy_in,
    copy_out,
    fill_box,
    make_grid,
    row_offsets,
    tile_at,
    window_sums,
)
from .vectors import Vector, if_negative, largest, magnitude, put, rsqrt, sqrt, store, total

_EVERYWHERE = 1 << 40
_MARGIN = 48  # cells, after which buffers no longer share the sets of the cache


class _Form(NamedTuple):
    """Of a set of coupled components."""

    parts: int  # axes
    channels: int = 1
    differenced: bool = True
    weight_maps: int = 0
    smoothed: bool = False
    windowed: bool = False
    separable: bool = False  # and not smoothed


_OGS_TV = _Form(parts=1, windowed=True)


class _Plan(NamedTuple):
    grid: Grid  # whose windows are one longer along the differences, which gives the rim
    windows: Grid  # the same buffers, with the true windows
    form: _Form
    batch: int


class _Operands(NamedTuple):
    """Absent ones are empty. A uniform weight map or smoothing has one value for each plane."""

    x: Array
    strength: Array
    weight_map: Array
    weights: Array
    smoothing: Array


class _Results(NamedTuple):
    """The gradients are empty unless they are wanted."""

    values: Array  # for each task
    d_x: Array
    d_weight_map: Array  # for each component


class _Buffers(NamedTuple):
    """A window is kept in the cell of its first place."""

    x: Rows  # for each channel
    inside: Rows  # for each axis: 1 where its difference is penalised
    weight_map: Rows  # for each of its channels
    smoothing: Rows  # for each window
    owned: Rows  # 1 for the windows that this tile counts
    pulls: Rows  # for each component: times the spread, they are its gradient
    spread: Rows  # for each set of coupled components; on the way, its squared norms
    work: Rows


def penalise(x: Tensor, penalty: Penalty, smoothing: Tensor | None, axes: int) -> Tensor:
    return _launch(x, penalty, smoothing, axes, d_x=None, d_weight_map=None)


def penalise_with_gradients(
    x: Tensor, penalty: Penalty, smoothing: Tensor | None, axes: int, for_map: bool
) -> tuple[Tensor, Tensor, Tensor]:
    d_x = empty(x)
    if penalty.weight_map is None or not for_map:
        return _launch(x, penalty, smoothing, axes, d_x, None), d_x, absent(x)
    d_weight_map = x.new_empty(len(x), max(axes, 1) * x.shape[1], *x.shape[2:])
    value = _launch(x, penalty, smoothing, axes, d_x, d_weight_map)
    return value, d_x, fold_weight_map(d_weight_map, penalty.weight_map)


def _launch(
    x: Tensor,
    penalty: Penalty,
    smoothing: Tensor | None,
    axes: int,
    d_x: Tensor | None,
    d_weight_map: Tensor | None,
) -> Tensor:
    if variation.takes(x, penalty, smoothing, axes):
        return variation.variation(x, penalty, d_x)
    weight_map = penalty.weight_map
    if weight_map is not None and _is_uniform(weight_map):
        weight_map = weight_map[:, :, 0, 0, 0]
    geometry = Geometry.of_image(x, penalty, axes)
    plan = _plan(geometry, x.shape[0], penalty.windows.weights is not None, smoothing is not None)
    fields = (x, penalty.strength, weight_map, penalty.windows.weights, smoothing)
    operands = _Operands(*[flat(field, x) for field in fields])
    values = np.empty((plan.grid.tasks, plan.batch), operands.x.dtype)
    results = _Results(values.ravel(), flat(d_x, x), flat(d_weight_map, x))
    launch(_penalise, values.size, x.numel(), plan, operands, results)
    return torch.from_numpy(values.sum(0, np.float64).astype(values.dtype))


def _is_uniform(field: Tensor) -> bool:
    """Whether it was expanded from one value for each plane."""
    return all(
        n == 1 or step == 0 for n, step in zip(field.shape[2:], field.stride()[2:], strict=True)
    )


@functools.lru_cache(256)
def _plan(geometry: Geometry, batch: int, weighted: bool, smoothed: bool) -> _Plan:
    kz, ky, kx = size = geometry.size
    reach = tuple(k + (axis >= 3 - geometry.axes) for axis, k in enumerate(size))
    grid = make_grid(geometry._replace(size=reach, coupled=geometry.components))
    rim = (kz - 1) * grid.plane + (ky - 1) * grid.pitch + kx - 1
    windowed = weighted or rim > 0
    form = _Form(
        parts=geometry.coupled // grid.channels,
        channels=grid.channels,
        differenced=geometry.axes > 0,
        weight_maps=geometry.weight_maps,
        smoothed=smoothed,
        windowed=windowed,
        separable=geometry.coupled == 1 and not (windowed or smoothed),
    )
    return _Plan(grid, grid._replace(size=size, rim=rim, coupled=geometry.coupled), form, batch)


@kernel
def _penalise(first: int, last: int, plan: _Plan, operands: _Operands, out: _Results) -> None:
    _each_tile(first, last, _new_buffers(plan, operands), plan, operands, out)


@routine
def _each_tile(
    first: int, last: int, buffers: _Buffers, plan: _Plan, operands: _Operands, out: _Results
) -> None:
    grid = plan.grid
    for task in range(first, last):
        tile = _tile_of(plan, task)
        if task == first or tile.sample == 0:
            _start_tile(buffers, grid, tile)
        scale = _fetch(buffers, grid, tile, operands)
        strength = operands.strength[tile.sample]
        norms = 0.0
        for index in range(len(buffers.spread)):
            norms += _sum_of_norms(buffers, plan, tile, operands, index, scale)
            if len(out.d_x):
                window_sums(buffers.spread[index], plan.windows, tile, operands.weights, True, 0.0)
        out.values[task] = scale * strength * norms
        if len(out.d_x):
            _deliver_gradient(out.d_x, buffers, plan, tile, strength)
        if len(out.d_weight_map):
            _deliver_map_gradient(out.d_weight_map, buffers, plan, tile, strength, scale)


@allocator
def _new_buffers(plan: _Plan, operands: _Operands) -> _Buffers:
    grid, like = plan.grid, operands.x
    length = ((grid.length + _ahead(grid, 0)) // LANES + 1) * LANES
    return _Buffers(
        x=aligned(grid.channels, length, _MARGIN, like),
        inside=aligned(grid.axes, length, _MARGIN, like),
        weight_map=aligned(grid.weight_maps, length, _MARGIN, like),
        smoothing=aligned(min(len(operands.smoothing), 1), length, _MARGIN, like),
        owned=aligned(1, length, _MARGIN, like),
        pulls=aligned(grid.components, length, _MARGIN, like),
        spread=aligned(grid.components // plan.windows.coupled, length, _MARGIN, like),
        work=aligned(min(grid.weight_maps, 1), length, _MARGIN, like),
    )


@routine
def _ahead(grid: Grid, part: int) -> int:
    """The offset to the next cell along one of the differences' axes; 0 if there are none."""
    axis = part + 3 - grid.axes
    return grid.plane if axis == 0 else grid.pitch if axis == 1 else int(axis == 2)


@routine
def _tile_of(plan: _Plan, task: int) -> Tile:
    index, sample = divmod(task, plan.batch)
    return tile_at(plan.grid, sample * plan.grid.tasks + index)


@routine
def _start_tile(buffers: _Buffers, grid: Grid, tile: Tile) -> None:
    """Make the masks, and clear what another tile has left beyond the edges of this one."""
    low = -_EVERYWHERE if grid.circular else 0
    depth, height, width = (_EVERYWHERE, _EVERYWHERE, _EVERYWHERE) if grid.circular else grid.shape
    for index in range(len(buffers.inside)):
        axis = index + 3 - grid.axes
        stop = (depth - (axis == 0), height - (axis == 1), width - (axis == 2))
        fill_box(buffers.inside[index], grid, tile, (low, low, low), stop)
    # Its own windows start in it, or before it at a free edge.
    z, y, x = tile.start
    edge = 0 if grid.circular else -_EVERYWHERE
    fill_box(buffers.owned, grid, tile, (z or edge, y or edge, x or edge), tile.stop)
    for rows in (buffers.x, buffers.weight_map, buffers.smoothing):
        for index in range(len(rows)):
            _fill(rows[index], grid, 0.0)


@routine
def _fill(row: Rows, grid: Grid, value: float) -> None:
    for i in range(0, grid.length, WIDTH):
        put(row, i, full(value, row))


@routine
def _fetch(buffers: _Buffers, grid: Grid, tile: Tile, operands: _Operands) -> float:
    """Copy in the tile and its weight map, and return its scale."""
    uniform = len(operands.weight_map) == len(operands.strength) * grid.weight_maps
    for index in range(grid.weight_maps):
        plane = tile.sample * grid.weight_maps + index
        if uniform:
            _fill(buffers.weight_map[index], grid, operands.weight_map[plane])
        else:
            copy_in(buffers.weight_map[index], grid, tile, operands.weight_map, plane, (0, 0, 0))
    most = full_wide(0, operands.x)
    for channel in range(grid.channels):
        x = buffers.x[channel]
        copy_in(x, grid, tile, operands.x, tile.sample * grid.channels + channel, (0, 0, 0))
        for i in range(0, grid.length, LANES):
            size = magnitude(get_wide(x, i))
            most = if_negative(most - size, size, most)
    return power_of_two(float(largest(most)))


@routine
def _entry(
    buffers: _Buffers, grid: Grid, form: _Form, part: int, channel: int, i: int
) -> tuple[Vector, Vector]:
    """A difference, and its weight."""
    x = buffers.x[channel]
    v = get(x, i)
    if form.differenced:
        v = (get(x, i + _ahead(grid, part)) - v) * get(buffers.inside[part], i)
    weight = full(1, x)
    if form.weight_maps:
        each = part * form.channels + channel if form.weight_maps > form.channels else channel
        weight = get(buffers.weight_map[min(each, form.weight_maps - 1)], i)
    return v, weight


@routine
def _sum_of_norms(
    buffers: _Buffers, plan: _Plan, tile: Tile, operands: _Operands, index: int, scale: float
) -> float:
    """Of one set of coupled components. It fills in their pulls and their inverse norms."""
    grid, form, norms = plan.grid, plan.form, buffers.spread[index]
    _fetch_smoothing(buffers, plan, tile, operands.smoothing, index)
    inverse = full(1 / scale, norms)
    if form == _OGS_TV:  # The loop of the usual loss is compiled apart, and so without its tests.
        sums = _pool(buffers, grid, _OGS_TV, index, inverse)
    else:
        sums = _pool(buffers, grid, form, index, inverse)
    if form.windowed:
        window_sums(norms, plan.windows, tile, operands.weights, False, 0.0)
        for i in range(0, grid.length, WIDTH):
            sums += _root(norms, i, get(norms, i), buffers, form, inverse)
    return total(sums)


@routine
def _pool(buffers: _Buffers, grid: Grid, form: _Form, index: int, inverse: Vector) -> Vector:
    """Sum the squares at each place. Without windows, go on to the norms, and add those up."""
    norms = buffers.spread[index]
    sums = full(0, norms)
    for i in range(0, grid.length, WIDTH):
        energy = full(0, norms)
        for offset in range(form.parts):
            part = index * form.parts + offset
            for channel in range(form.channels):
                v, weight = _entry(buffers, grid, form, part, channel, i)
                weighted = weight * v * inverse
                slope = sign(v) if form.separable else weighted
                energy += slope * weighted
                put(buffers.pulls[part * form.channels + channel], i, weight * slope)
        if form.windowed:
            put(norms, i, energy)
        elif form.separable:
            sums += energy * get(buffers.owned, i)
            put(norms, i, full(1, norms))
        else:
            sums += _root(norms, i, energy, buffers, form, inverse)
    return sums


@routine
def _root(
    inverses: Rows, i: int, energy: Vector, buffers: _Buffers, form: _Form, inverse: Vector
) -> Vector:
    """The norms that the tile counts. It leaves their ``inverses``, or zero for a flat group."""
    if form.smoothed:
        s = get(buffers.smoothing, i) * inverse
        root = sqrt(energy + s * s)
        put(inverses, i, if_negative(0 - root, 1 / root, 0))
        return energy / if_negative(0 - root, root + s, 1) * get(buffers.owned, i)
    inverse_norm = if_negative(0 - energy, rsqrt(energy), 0)
    put(inverses, i, inverse_norm)
    return energy * inverse_norm * get(buffers.owned, i)


@routine
def _fetch_smoothing(
    buffers: _Buffers, plan: _Plan, tile: Tile, smoothing: Array, index: int
) -> None:
    if len(smoothing) == plan.batch:
        _fill(buffers.smoothing, plan.grid, smoothing[tile.sample])
    elif len(smoothing):
        kz, ky, kx = plan.windows.size
        plane = tile.sample * len(buffers.spread) + index
        copy_in(buffers.smoothing, plan.grid, tile, smoothing, plane, (kz - 1, ky - 1, kx - 1))


@routine
def _deliver_gradient(
    d_x: Array, buffers: _Buffers, plan: _Plan, tile: Tile, strength: float
) -> None:
    grid = plan.grid
    length = tile.stop[2] - tile.start[2]
    for channel in range(grid.channels):
        for z in range(tile.start[0], tile.stop[0]):
            for y in range(tile.start[1], tile.stop[1]):
                at, to = row_offsets(grid, tile, tile.sample * grid.channels + channel, z, y)
                for x in range(0, length, WIDTH):
                    sums = _transposed(buffers, plan, 0, channel, at + x)
                    if grid.axes > 1:
                        sums += _transposed(buffers, plan, 1, channel, at + x)
                    if grid.axes > 2:
                        sums += _transposed(buffers, plan, 2, channel, at + x)
                    store(d_x, to + x, length - x, strength * sums)


@routine
def _transposed(buffers: _Buffers, plan: _Plan, part: int, channel: int, i: int) -> Vector:
    """One axis's share of ``Dᵀ(pulls·spread)``."""
    grid, window = plan.grid, i - plan.windows.rim
    pulls = buffers.pulls[part * grid.channels + channel]
    spread = buffers.spread[min(part, len(buffers.spread) - 1)]
    here = get(pulls, i) * get(spread, window)
    ahead = _ahead(grid, part)
    return get(pulls, i - ahead) * get(spread, window - ahead) - here if grid.axes else here


@routine
def _deliver_map_gradient(
    d_weight_map: Array, buffers: _Buffers, plan: _Plan, tile: Tile, strength: float, scale: float
) -> None:
    grid = plan.grid
    for k in range(grid.components):
        part, channel = divmod(k, grid.channels)
        spread = buffers.spread[k // plan.windows.coupled]
        for i in range(grid.rim, grid.length - grid.rim, WIDTH):
            v, weight = _entry(buffers, grid, plan.form, part, channel, i)
            slope = sign(v) if plan.form.separable else weight * v * (1 / scale)
            slope *= get(spread, i - plan.windows.rim)
            put(buffers.work, i, strength * (v * slope))
        copy_out(d_weight_map, tile.sample * grid.components + k, grid, tile, buffers.work)
