"""The MM step and the soft threshold, each fused with the stencils of ADMM around it.

`Penalty` and `portable.admm` state the same arithmetic on whole tensors. Here fields are flat
arrays, and a task is one tile of one set of coupled components, as `tiles` lays them out.
"""

from typing import NamedTuple

from .jit import kernel, routine
from .launch import Array
from .simd import LANES, copy, full, load, scratch
from .tiles import (
    Grid,
    Span,
    Tile,
    add_tap_products,
    difference,
    gather,
    inner,
    interior,
    row_at,
    skip,
    tile_at,
    weight_map_at,
    window_sums,
)
from .vectors import Vector, head, if_negative, reciprocal, rsqrt, store, total

# The columns of `PenaltyGradients.sums`. The weights have one for each tap.
STRENGTH = 0
EPSILON = 1
WEIGHTS = 2


class Penalty(NamedTuple):
    """The operands of the penalty. Absent ones are empty."""

    strength: Array
    weight_map: Array
    weights: Array
    epsilon: Array
    tiny: float


class FlatStep(NamedTuple):
    """`steps.GroupStep` as flat arrays. Absent ones are empty."""

    x: Array
    target: Array
    v: Array
    target_out: Array
    v_out: Array
    relaxation: float


class PenaltyGradients(NamedTuple):
    """``sums`` has a row for each task: gradients of the strength, ε and the weights."""

    sums: Array
    weight_map: Array  # shaped like the field


@routine
def _input(step: FlatStep, grid: Grid, span: Span) -> Vector:
    target = load(step.target, span.field, span.length)
    if grid.axes == 0:
        return target
    moved = step.relaxation * difference(step.x, grid, span)
    return moved + (2 - step.relaxation) * load(step.v, span.field, span.length) - target


@routine
def _output(step: FlatStep, grid: Grid, span: Span, u: Vector, v: Vector) -> None:
    store(step.v_out, span.field, span.length, v)
    if grid.axes:
        store(step.target_out, span.field, span.length, 2 * v - u)


@routine
def _output_backward(d: FlatStep, grid: Grid, span: Span) -> tuple[Vector, Vector]:
    """The gradients that `_output` passes to ``u`` and ``v``. ``d.x`` is that of the right side."""
    d_v = load(d.v_out, span.field, span.length)
    if grid.axes == 0:
        return full(0, d.v), d_v
    d_target = load(d.target_out, span.field, span.length) + difference(d.x, grid, span)
    return 0 - d_target, d_v + 2 * d_target


@routine
def _input_backward(d: FlatStep, grid: Grid, span: Span, d_u: Vector) -> None:
    store(d.target, span.field, span.length, 0 - d_u if grid.axes else d_u)
    store(d.v, span.field, span.length, (2 - d.relaxation) * d_u)


@routine
def _spread(buffer: Array, grid: Grid, tile: Tile, penalty: Penalty, v: Array) -> None:
    """For each sample, the sum of the inverse norms of its groups: the papers' ``Λ(v)``."""
    gather(buffer, grid, tile, v, penalty.weight_map, True, penalty.epsilon[tile.sample])
    window_sums(buffer, grid, tile, penalty.weights, False, penalty.tiny)
    window_sums(buffer, grid, tile, penalty.weights, True, 0.0)


@kernel
def majorise(first: int, last: int, grid: Grid, penalty: Penalty, step: FlatStep) -> None:
    spread = scratch(1, grid.length, step.v)[0]
    for task in range(first, last):
        tile = tile_at(grid, task)
        strength = penalty.strength[tile.sample]
        _spread(spread, grid, tile, penalty, step.v)
        for component in range(grid.coupled):
            for z in range(tile.start[0], tile.stop[0]):
                for y in range(tile.start[1], tile.stop[1]):
                    row = row_at(grid, tile, component, z, y)
                    edge = interior(row)
                    for x in range(0, edge, LANES):
                        _divide(step, grid, inner(row, x), strength, penalty.weight_map, spread)
                    for x in range(edge, row.length, LANES):
                        _divide(step, grid, skip(row, x), strength, penalty.weight_map, spread)


@routine
def _divide(
    step: FlatStep, grid: Grid, span: Span, strength: float, weight_map: Array, spread: Array
) -> None:
    scale = weight_map_at(weight_map, span)
    majoriser_weights = strength * scale * scale * load(spread, span.buffer, LANES)
    u = _input(step, grid, span)
    _output(step, grid, span, u, u * reciprocal(1 + majoriser_weights))


@kernel
def divide_backward(
    first: int,
    last: int,
    grid: Grid,
    penalty: Penalty,
    d: FlatStep,
    d_penalty: PenaltyGradients,
    v: Array,
    out: Array,
    d_spread: Array,
) -> None:
    """The first half of `majorise`'s gradient: back through the division, to the window sums."""
    spread = scratch(1, grid.length, v)[0]
    for task in range(first, last):
        tile = tile_at(grid, task)
        strength = penalty.strength[tile.sample]
        _spread(spread, grid, tile, penalty, v)
        d_strength = full(0, spread)
        for component in range(grid.coupled):
            for z in range(tile.start[0], tile.stop[0]):
                for y in range(tile.start[1], tile.stop[1]):
                    row = row_at(grid, tile, component, z, y)
                    for x in range(0, row.length, LANES):
                        span = skip(row, x)
                        scale = weight_map_at(penalty.weight_map, span)
                        scaled = scale * load(spread, span.buffer, span.length)
                        d_u, d_v = _output_backward(d, grid, span)
                        d_v = d_v * reciprocal(1 + strength * scale * scaled)
                        _input_backward(d, grid, span, d_u + d_v)
                        d_majoriser_weights = 0 - d_v * load(out, span.field, span.length)
                        store(d_spread, span.field, span.length, strength * d_majoriser_weights)
                        d_strength += scale * scaled * d_majoriser_weights
                        if grid.weight_maps:
                            d_scale = 2 * strength * scaled * d_majoriser_weights
                            store(d_penalty.weight_map, span.field, span.length, d_scale)
        d_penalty.sums[task, STRENGTH] = total(d_strength)


@kernel
def norms_backward(
    first: int,
    last: int,
    grid: Grid,
    penalty: Penalty,
    d: FlatStep,
    d_penalty: PenaltyGradients,
    v: Array,
    d_spread: Array,
) -> None:
    """The second half: back through the norms. It needs the first from the tiles all around."""
    buffers = scratch(4, grid.length, v)
    inverses, d_sums, energy, d_pooled = buffers[0], buffers[1], buffers[2], buffers[3]
    for task in range(first, last):
        tile = tile_at(grid, task)
        epsilon = penalty.epsilon[tile.sample]
        gather(inverses, grid, tile, v, penalty.weight_map, True, epsilon)
        gather(d_sums, grid, tile, d_spread, penalty.weight_map, False, epsilon)
        if len(penalty.weights):
            copy(energy, inverses)
            copy(d_pooled, d_sums)
        window_sums(inverses, grid, tile, penalty.weights, False, penalty.tiny)
        window_sums(d_sums, grid, tile, penalty.weights, False, 0.0)
        for i in range(0, grid.length - grid.rim, LANES):
            inverse = load(inverses, i, LANES)
            store(d_sums, i, LANES, -0.5 * load(d_sums, i, LANES) * inverse * inverse * inverse)
        if len(penalty.weights):
            add_tap_products(d_penalty.sums[task, WEIGHTS:], energy, d_sums, grid, tile)
            add_tap_products(d_penalty.sums[task, WEIGHTS:], d_pooled, inverses, grid, tile)
        window_sums(d_sums, grid, tile, penalty.weights, True, 0.0)

        d_epsilon = full(0, d_sums)
        for component in range(grid.coupled):
            for z in range(tile.start[0], tile.stop[0]):
                for y in range(tile.start[1], tile.stop[1]):
                    row = row_at(grid, tile, component, z, y)
                    for x in range(0, row.length, LANES):
                        span = skip(row, x)
                        at, n = span.field, span.length
                        scale = weight_map_at(penalty.weight_map, span)
                        value = load(v, at, n)
                        scaled = 2 * scale * load(d_sums, span.buffer, n)
                        store(d.v, at, n, load(d.v, at, n) + scale * scaled * value)
                        d_epsilon += scale * scaled
                        if grid.weight_maps:
                            d_scale = scaled * (value * value + epsilon * epsilon)
                            d_scale += load(d_penalty.weight_map, at, n)
                            store(d_penalty.weight_map, at, n, d_scale)
        d_penalty.sums[task, EPSILON] = epsilon * total(d_epsilon)


@kernel
def threshold(first: int, last: int, grid: Grid, penalty: Penalty, step: FlatStep) -> None:
    lines = scratch(grid.coupled + 1, grid.tile[2], step.v)
    energy = lines[grid.coupled]
    for task in range(first, last):
        tile = tile_at(grid, task)
        strength = penalty.strength[tile.sample]
        for z in range(tile.start[0], tile.stop[0]):
            for y in range(tile.start[1], tile.stop[1]):
                energy[:] = 0
                for component in range(grid.coupled):
                    row = row_at(grid, tile, component, z, y)
                    inputs = lines[component]
                    for x in range(0, row.length, LANES):
                        u = _input(step, grid, skip(row, x))
                        store(inputs, x, LANES, u)
                        add_to(energy, x, head(u * u, 0, row.penalised - x))
                for component in range(grid.coupled):
                    row = row_at(grid, tile, component, z, y)
                    inputs = lines[component]
                    for x in range(0, row.length, LANES):
                        span = skip(row, x)
                        u = load(inputs, x, LANES)
                        limit = strength * weight_map_at(penalty.weight_map, span)
                        gain = 1 - limit * rsqrt(load(energy, x, LANES) + penalty.tiny)
                        _output(step, grid, span, u, u * if_negative(gain, 0, gain))


@kernel
def threshold_backward(
    first: int,
    last: int,
    grid: Grid,
    penalty: Penalty,
    d: FlatStep,
    d_penalty: PenaltyGradients,
    out: Array,
) -> None:
    lines = scratch(2, grid.tile[2], d.v)
    energy, along = lines[0], lines[1]
    for task in range(first, last):
        tile = tile_at(grid, task)
        strength = penalty.strength[tile.sample]
        d_strength = full(0, d.v)
        for z in range(tile.start[0], tile.stop[0]):
            for y in range(tile.start[1], tile.stop[1]):
                energy[:] = along[:] = 0
                for component in range(grid.coupled):
                    row = row_at(grid, tile, component, z, y)
                    for x in range(0, row.penalised, LANES):
                        value = load(out, row.field + x, row.penalised - x)
                        add_to(energy, x, value * value)
                        _, d_v = _output_backward(d, grid, skip(row, x))
                        add_to(along, x, value * d_v)
                for component in range(grid.coupled):
                    row = row_at(grid, tile, component, z, y)
                    for x in range(0, row.length, LANES):
                        span = skip(row, x)
                        squares = load(energy, x, LANES)
                        inverse = rsqrt(squares + penalty.tiny)
                        scale = weight_map_at(penalty.weight_map, span)
                        limit = strength * scale
                        loss = if_negative(0 - limit, limit / (squares * inverse + limit), 0)
                        direction = load(out, span.field, max(span.penalised, 0)) * inverse
                        d_u, d_v = _output_backward(d, grid, span)
                        across = d_v - direction * (load(along, x, LANES) * inverse)
                        _input_backward(d, grid, span, d_u + d_v - loss * across)
                        d_strength -= scale * direction * d_v
                        if grid.weight_maps:
                            d_scale = -strength * direction * d_v
                            store(d_penalty.weight_map, span.field, span.length, d_scale)
        d_penalty.sums[task, STRENGTH] = total(d_strength)


@routine
def add_to(line: Array, at: int, value: Vector) -> None:
    store(line, at, LANES, load(line, at, LANES) + value)
