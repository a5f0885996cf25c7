"""The gradient of one step of `portable.fista`."""

from typing import NamedTuple

from .jit import kernel
from .launch import Array
from .shrinkage import Penalty, add_to
from .simd import LANES, full, load, scratch
from .tiles import Grid, difference, row_at, skip, tile_at, weight_map_at
from .vectors import head, if_negative, rsqrt, store, total


class Arrays(NamedTuple):
    """`steps.Ascent` as flat arrays."""

    x: Array
    q: Array
    d_x: Array
    d_p: Array
    d_u: Array
    d_p_out: Array
    d_u_out: Array
    d_weight_map: Array


@kernel
def ascend_backward(
    first: int,
    last: int,
    grid: Grid,
    penalty: Penalty,
    step_size: float,
    beta: float,
    fields: Arrays,
    d_strengths: Array,
) -> None:
    """A task is a tile of `tiles`, and leaves its share of the strength's gradient."""
    lines = scratch(grid.coupled + 2, grid.tile[2], fields.q)
    energy = lines[grid.coupled]
    along = lines[grid.coupled + 1]
    for task in range(first, last):
        tile = tile_at(grid, task)
        strength = penalty.strength[tile.sample]
        d_strength = full(0, fields.q)
        rows = tile.stop[1] - tile.start[1]
        for line in range((tile.stop[0] - tile.start[0]) * rows):
            z, y = tile.start[0] + line // rows, tile.start[1] + line % rows
            energy[:] = along[:] = 0
            for component in range(grid.coupled):
                row = row_at(grid, tile, component, z, y)
                for x in range(0, row.length, LANES):
                    span = skip(row, x)
                    at, n = span.field, span.length
                    u = load(fields.q, at, n) + step_size * difference(fields.x, grid, span)
                    u = head(u, 0, span.penalised)
                    d_q = load(fields.d_u, at, n)
                    if len(fields.d_x):
                        d_q -= difference(fields.d_x, grid, span)
                    grad = head(load(fields.d_p, at, n) + (1 + beta) * d_q, 0, span.penalised)
                    store(fields.d_p_out, at, n, -beta * d_q)
                    store(fields.d_u_out, at, n, grad)
                    store(lines[component], x, LANES, u)
                    add_to(energy, x, u * u)
                    add_to(along, x, u * grad)
            for component in range(grid.coupled):
                row = row_at(grid, tile, component, z, y)
                for x in range(0, row.length, LANES):
                    span = skip(row, x)
                    at, n = span.field, span.length
                    inverse = rsqrt(load(energy, x, LANES) + penalty.tiny)
                    scale = weight_map_at(penalty.weight_map, span)
                    gain = strength * scale * inverse
                    direction = load(lines[component], x, LANES) * inverse
                    grad = load(fields.d_u_out, at, n)
                    across = grad - direction * (load(along, x, LANES) * inverse)
                    store(fields.d_u_out, at, n, if_negative(gain - 1, gain * across, grad))
                    d_radius = if_negative(gain - 1, direction * grad, 0)
                    d_strength += scale * d_radius
                    if grid.weight_maps:
                        store(fields.d_weight_map, at, n, strength * d_radius)
        d_strengths[task] = total(d_strength)
