"""`portable.penalise` and its gradient.

A task is one tile of one sample. It is copied into the flat buffers of `tiles`, with a rim as wide
as its windows and differences reach, and is divided by its own scale, so that no square overflows.
Tasks run through the batch first, because a tile's masks are the same in every sample.
"""

import functools
import math
from typing import NamedTuple

from torch import Tensor

from ..._terms.fields import empty
from ..._terms.penalty import Penalty
from ..fused import Geometry
from ..portable.gradients import absent, fold_weight_map
from .jit import allocator, kernel, routine
from .launch import Array, flat, launch
from .rows import Rows, aligned
from .simd import LANES, full, get_wide
from .survey import power_of_two
from .tiles import Grid, Tile, copy_in, copy_out, fill_box, make_grid, tile_at, window_sums
from .vectors import Vector, if_negative, largest, magnitude, put, rsqrt, sqrt, total

_EVERYWHERE = 1 << 40


class _Plan(NamedTuple):
    grid: Grid  # whose windows are one longer along the differences, which gives the rim
    windows: Grid  # the same buffers, with the true windows
    batch: int
    separable: bool  # and not smoothed


class _Operands(NamedTuple):
    """Absent ones are empty. A uniform weight map or smoothing has one value for each plane."""

    x: Array
    strength: Array
    weight_map: Array
    weights: Array
    smoothing: Array


class _Gradients(NamedTuple):
    value: Array  # is given
    x: Array
    weight_map: Array  # for each component, if it is wanted


class _Buffers(NamedTuple):
    x: Rows  # for each channel
    inside: Rows  # for each axis: 1 where its difference is penalised
    weight_map: Rows  # for each of its channels
    smoothing: Rows  # for each window, which is kept in the cell of its first place
    norms: Rows
    work: Rows


class _Component(NamedTuple):
    x: Rows
    inside: Rows
    weight_map: Rows
    mapped: bool
    ahead: int  # the offset to the next cell along its axis; 0 if it is no difference
    inverse_scale: float


def penalise(x: Tensor, penalty: Penalty, smoothing: Tensor | None, axes: int) -> Tensor:
    plan, operands = _prepared(x, penalty, smoothing, axes)
    values = x.new_empty(plan.grid.tasks, len(x))
    launch(_values, values.numel(), x.numel(), plan, operands, flat(values, x))
    return values.sum(0)


def penalise_backward(
    grad: Tensor, x: Tensor, penalty: Penalty, smoothing: Tensor | None, axes: int, for_map: bool
) -> tuple[Tensor, Tensor]:
    plan, operands = _prepared(x, penalty, smoothing, axes)
    d_x = empty(x)
    d_weight_map = x.new_empty(len(x), plan.grid.components, *x.shape[2:]) if for_map else None
    d = _Gradients._make(flat(field, x) for field in (grad, d_x, d_weight_map))
    launch(_gradients, plan.grid.tasks * len(x), 2 * x.numel(), plan, operands, d)
    if d_weight_map is None or penalty.weight_map is None:
        return d_x, absent(x)
    return d_x, fold_weight_map(d_weight_map, penalty.weight_map)


def _prepared(
    x: Tensor, penalty: Penalty, smoothing: Tensor | None, axes: int
) -> tuple[_Plan, _Operands]:
    weight_map = penalty.weight_map
    if weight_map is not None and not any(weight_map.stride()[2:]):
        weight_map = weight_map[:, :, 0, 0, 0]
    grids = _grids(Geometry.of_image(x, penalty, axes))
    plan = _Plan(*grids, len(x), penalty.separable and smoothing is None)
    fields = (x, penalty.strength, weight_map, penalty.windows.weights, smoothing)
    return plan, _Operands._make(flat(field, x) for field in fields)


@functools.lru_cache(256)
def _grids(geometry: Geometry) -> tuple[Grid, Grid]:
    kz, ky, kx = size = geometry.size
    reach = tuple(k + (axis >= 3 - geometry.axes) for axis, k in enumerate(size))
    grid = make_grid(geometry._replace(size=reach, coupled=geometry.components))
    rim = (kz - 1) * grid.plane + (ky - 1) * grid.pitch + kx - 1
    return grid, grid._replace(size=size, rim=rim, coupled=geometry.coupled)


@kernel
def _values(first: int, last: int, plan: _Plan, operands: _Operands, values: Array) -> None:
    buffers = _new_buffers(plan.grid, operands.x)
    for task in range(first, last):
        tile = _tile_of(plan, task)
        if task == first or tile.sample == 0:
            _start_tile(buffers, plan.grid, tile)
            _mark_own_windows(buffers.work, plan, tile)
        scale = _fetch(buffers, plan.grid, tile, operands)
        norms = _sum_of_norms(buffers, plan, tile, operands, scale)
        values[task] = scale * (operands.strength[tile.sample] * norms)


@kernel
def _gradients(first: int, last: int, plan: _Plan, operands: _Operands, d: _Gradients) -> None:
    grid = plan.grid
    buffers = _new_buffers(grid, operands.x)
    d_x = aligned(grid.channels, _whole(grid.length), LANES, operands.x)
    for task in range(first, last):
        tile = _tile_of(plan, task)
        if task == first or tile.sample == 0:
            _start_tile(buffers, grid, tile)
        scale = _fetch(buffers, grid, tile, operands)
        _pull_back(d_x, buffers, plan, tile, operands, scale, d)


@routine
def _sum_of_norms(
    buffers: _Buffers, plan: _Plan, tile: Tile, operands: _Operands, scale: float
) -> float:
    grid, owned = plan.grid, buffers.work
    sums = full(0, owned)
    for index in range(grid.components // plan.windows.coupled):
        _collect(buffers, plan, tile, operands, index, scale)
        for i in range(0, grid.length - grid.rim, LANES):
            norm = get_wide(buffers.norms, i)
            if len(operands.smoothing):
                s = get_wide(buffers.smoothing, i) * (1 / scale)
                divisor = sqrt(norm + s * s) + s
                norm = norm / if_negative(0 - divisor, divisor, 1)
            elif not plan.separable:
                norm = sqrt(norm)
            sums += norm * get_wide(owned, i)
    return total(sums)


@routine
def _pull_back(
    d_x: Rows,
    buffers: _Buffers,
    plan: _Plan,
    tile: Tile,
    operands: _Operands,
    scale: float,
    d: _Gradients,
) -> None:
    grid, windows, d_v = plan.grid, plan.windows, buffers.work
    factor = d.value[tile.sample] * operands.strength[tile.sample]
    for k in range(grid.components):
        if k % windows.coupled == 0 and not plan.separable:
            _collect(buffers, plan, tile, operands, k // windows.coupled, scale)
            _invert(buffers, grid, len(operands.smoothing) > 0, scale)
            window_sums(buffers.norms, windows, tile, operands.weights, True, 0.0)
        component = _component(buffers, grid, k, scale)
        for i in range(windows.rim, grid.length - grid.rim, LANES):
            _, weight, slope = _slope(component, buffers.norms, plan, i)
            put(d_v, i, factor * weight * slope)
        _add_transposed(d_x[k % grid.channels], d_v, grid, component.ahead, k >= grid.channels)
        if len(d.weight_map):
            for i in range(windows.rim, grid.length - grid.rim, LANES):
                v, _, slope = _slope(component, buffers.norms, plan, i)
                put(d_v, i, factor * (v * slope) * scale)
            copy_out(d.weight_map, tile.sample * grid.components + k, grid, tile, d_v)
    for channel in range(grid.channels):
        copy_out(d.x, tile.sample * grid.channels + channel, grid, tile, d_x[channel])


@allocator
def _new_buffers(grid: Grid, like: Array) -> _Buffers:
    length = _whole(grid.length + grid.plane * (grid.axes == 3) + grid.pitch * (grid.axes == 2))
    return _Buffers(
        x=aligned(grid.channels, length, LANES, like),
        inside=aligned(max(grid.axes, 1), length, LANES, like),
        weight_map=aligned(grid.weight_maps, length, LANES, like),
        smoothing=aligned(1, length, LANES, like),
        norms=aligned(1, length, LANES, like),
        work=aligned(1, length, LANES, like),
    )


@routine
def _whole(length: int) -> int:
    return (length // LANES + 1) * LANES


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
    for rows in (buffers.x, buffers.weight_map, buffers.smoothing):
        for index in range(len(rows)):
            _fill(rows[index], grid, 0.0)


@routine
def _mark_own_windows(owned: Rows, plan: _Plan, tile: Tile) -> None:
    """Those that start in the tile, or before it at a free edge."""
    z, y, x = tile.start
    edge = 0 if plan.grid.circular else -_EVERYWHERE
    fill_box(owned, plan.grid, tile, (z or edge, y or edge, x or edge), tile.stop)


@routine
def _fill(row: Rows, grid: Grid, value: float) -> None:
    for i in range(0, grid.length, LANES):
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
    most = full(0, operands.x)
    for channel in range(grid.channels):
        x = buffers.x[channel]
        copy_in(x, grid, tile, operands.x, tile.sample * grid.channels + channel, (0, 0, 0))
        for i in range(0, grid.length, LANES):
            size = magnitude(get_wide(x, i))
            most = if_negative(most - size, size, most)
    return power_of_two(float(largest(most)))


@routine
def _component(buffers: _Buffers, grid: Grid, k: int, scale: float) -> _Component:
    index, channel = divmod(k, grid.channels)
    ahead = (grid.plane, grid.pitch, 1, 0)[index + 3 - grid.axes]
    weight_map = buffers.weight_map[k % max(grid.weight_maps, 1)]
    x, inside = buffers.x[channel], buffers.inside[index]
    return _Component(x, inside, weight_map, grid.weight_maps > 0, ahead, 1 / scale)


@routine
def _entry(component: _Component, i: int) -> tuple[Vector, Vector]:
    """Normalised, and its weight."""
    v = get_wide(component.x, i + component.ahead)
    if component.ahead:
        v = (v - get_wide(component.x, i)) * get_wide(component.inside, i)
    weight = get_wide(component.weight_map, i) if component.mapped else full(1, component.x)
    return v * component.inverse_scale, weight


@routine
def _collect(
    buffers: _Buffers, plan: _Plan, tile: Tile, operands: _Operands, index: int, scale: float
) -> None:
    """The squared norms of a set of coupled components, or if separable the norms."""
    grid, windows = plan.grid, plan.windows
    for k in range(index * windows.coupled, (index + 1) * windows.coupled):
        component = _component(buffers, grid, k, scale)
        adds = k > index * windows.coupled
        for i in range(0, grid.length, LANES):
            v, weight = _entry(component, i)
            v *= weight
            energy = magnitude(v) if plan.separable else v * v
            put(buffers.norms, i, energy + get_wide(buffers.norms, i) if adds else energy)
    window_sums(buffers.norms, windows, tile, operands.weights, False, 0.0)

    if len(operands.smoothing) == plan.batch:
        _fill(buffers.smoothing, grid, operands.smoothing[tile.sample])
    elif len(operands.smoothing):
        kz, ky, kx = windows.size
        plane = tile.sample * (grid.components // windows.coupled) + index
        copy_in(buffers.smoothing, grid, tile, operands.smoothing, plane, (kz - 1, ky - 1, kx - 1))


@routine
def _invert(buffers: _Buffers, grid: Grid, smoothed: bool, scale: float) -> None:
    """From the squared norms to the inverse norms, or to zero for a group of zeros."""
    for i in range(0, grid.length, LANES):
        energy = get_wide(buffers.norms, i)
        if smoothed:
            s = get_wide(buffers.smoothing, i) * (1 / scale)
            energy += s * s
        usable = if_negative(energy - math.inf, 0 - energy, 0)
        put(buffers.norms, i, if_negative(usable, rsqrt(energy), 0))


@routine
def _slope(component: _Component, spread: Rows, plan: _Plan, i: int) -> tuple[Vector, ...]:
    """`_entry`, and the derivative of the norms for the weighted entry."""
    v, weight = _entry(component, i)
    if plan.separable:
        return v, weight, if_negative(v, -1, if_negative(0 - v, 1, v))
    return v, weight, weight * v * get_wide(spread, i - plan.windows.rim)


@routine
def _add_transposed(sums: Rows, d_v: Rows, grid: Grid, ahead: int, adds: bool) -> None:
    for i in range(grid.rim, grid.length - grid.rim, LANES):
        change = get_wide(d_v, i - ahead)
        if ahead:
            change -= get_wide(d_v, i)
        put(sums, i, change + get_wide(sums, i) if adds else change)
