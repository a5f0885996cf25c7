"""The inverse norms of the groups, and their gradients.

Places and windows are laid out as `grid` says. ``inverses`` and ``d_sums`` have one value for each
window of each set, and ``d_spread`` one for each place of each set.
"""

import triton
import triton.language as tl

from .grid import (
    Grid,
    Layout,
    Site,
    component_at,
    count_taps,
    grid_of,
    locate,
    locate_windows,
    penalised,
    sample_of,
    site_under,
    spread,
    weigh,
    weight_map_at,
    window_over,
)
from .launch import Block, Pointer


@triton.jit
def _energy(
    v: Pointer, weight_map: Pointer, epsilon: Pointer, grid: Grid, site: Site, live: Block
) -> Block:
    least = tl.load(epsilon + sample_of(grid, site))
    energy = tl.zeros(live.shape, v.dtype.element_ty)
    for index in range(grid.coupled):
        component = component_at(grid, site, index)
        inside = penalised(grid, site, component, live)
        scale = weight_map_at(weight_map, component, inside)
        value = tl.load(v + component.field, inside, 0)
        energy += scale * scale * (value * value + least * least)
    return energy


@triton.jit
def inverse_norms(
    v: Pointer,
    weight_map: Pointer,
    weights: Pointer,
    epsilon: Pointer,
    inverses: Pointer,
    layout: Layout,
    TINY: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    grid = grid_of(layout)
    window, live = locate_windows(grid, BLOCK)
    sums = tl.zeros([BLOCK], v.dtype.element_ty)
    for tap in range(count_taps(grid)):
        site, exists = site_under(grid, window, tap, live)
        sums += weigh(_energy(v, weight_map, epsilon, grid, site, exists), weights, grid, site, tap)
    tl.store(inverses + window.set * grid.windows + window.place, 1 / tl.sqrt(sums + TINY), live)


@triton.jit
def sums_backward(
    d_spread: Pointer,
    weights: Pointer,
    inverses: Pointer,
    d_sums: Pointer,
    layout: Layout,
    BLOCK: tl.constexpr,
) -> None:
    """Back through the inverse square root, for each window."""
    grid = grid_of(layout)
    window, live = locate_windows(grid, BLOCK)
    d_inverse = tl.zeros([BLOCK], d_sums.dtype.element_ty)
    for tap in range(count_taps(grid)):
        site, exists = site_under(grid, window, tap, live)
        grad = tl.load(d_spread + site.set * grid.volume + site.place, exists, 0)
        d_inverse += weigh(grad, weights, grid, site, tap)
    at = window.set * grid.windows + window.place
    inverse = tl.load(inverses + at, live, 0)
    tl.store(d_sums + at, -0.5 * d_inverse * inverse * inverse * inverse, live)


@triton.jit
def _add_to(at: Pointer, value: Block, live: Block) -> None:
    value += tl.load(at, live, 0)
    tl.debug_barrier()
    tl.store(at, value, live)


@triton.jit
def energy_backward(
    v: Pointer,
    weight_map: Pointer,
    weights: Pointer,
    epsilon: Pointer,
    inverses: Pointer,
    d_spread: Pointer,
    d_sums: Pointer,
    d_v: Pointer,
    d_weight_map: Pointer,
    d_weights: Pointer,
    d_epsilon: Pointer,
    layout: Layout,
    BLOCK: tl.constexpr,
) -> None:
    """Back through the window sums. ``d_weights`` and ``d_floor`` get sums from each program."""
    grid = grid_of(layout)
    site, live = locate(grid, BLOCK)
    program = tl.program_id(0).to(tl.int64)
    least = tl.load(epsilon + sample_of(grid, site))
    d_energy = spread(d_sums, weights, grid, site, live)
    d_least = tl.zeros([BLOCK], v.dtype.element_ty)
    for index in range(grid.coupled):
        component = component_at(grid, site, index)
        at = component.field
        scale = weight_map_at(weight_map, component, penalised(grid, site, component, live))
        value = tl.load(v + at, live, 0)
        d_scaled = 2 * scale * d_energy
        _add_to(d_v + at, d_scaled * scale * value, live)
        d_least += d_scaled * scale
        if weight_map is not None:
            _add_to(d_weight_map + at, d_scaled * (value * value + least * least), live)
    tl.store(d_epsilon + program, least * tl.sum(d_least))

    if weights is not None:
        energy = _energy(v, weight_map, epsilon, grid, site, live)
        d_pooled = tl.load(d_spread + site.set * grid.volume + site.place, live, 0)
        taps = count_taps(grid)
        for tap in range(taps):
            window = window_over(grid, site, tap)
            through_sums = energy * tl.load(d_sums + window, live, 0)
            through_spread = d_pooled * tl.load(inverses + window, live, 0)
            tl.store(d_weights + program * taps + tap, tl.sum(through_sums + through_spread))
