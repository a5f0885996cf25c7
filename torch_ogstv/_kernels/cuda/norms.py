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
    count_taps,
    grid_of,
    locate,
    locate_windows,
    member_at,
    penalised,
    profile_at,
    sample_of,
    site_under,
    spread,
    weigh,
    window_over,
)
from .launch import Block, Pointer


@triton.jit
def _energy(
    v: Pointer, profile: Pointer, floor: Pointer, grid: Grid, site: Site, live: Block
) -> Block:
    least = tl.load(floor + sample_of(grid, site))
    energy = tl.zeros(live.shape, v.dtype.element_ty)
    for index in range(grid.members):
        member = member_at(grid, site, index)
        inside = penalised(grid, site, member, live)
        scale = profile_at(profile, member, inside)
        value = tl.load(v + member.field, inside, 0)
        energy += scale * scale * (value * value + least * least)
    return energy


@triton.jit
def inverse_norms(
    v: Pointer,
    profile: Pointer,
    weights: Pointer,
    floor: Pointer,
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
        sums += weigh(_energy(v, profile, floor, grid, site, exists), weights, grid, site, tap)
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
    profile: Pointer,
    weights: Pointer,
    floor: Pointer,
    inverses: Pointer,
    d_spread: Pointer,
    d_sums: Pointer,
    d_v: Pointer,
    d_profile: Pointer,
    d_weights: Pointer,
    d_floor: Pointer,
    layout: Layout,
    BLOCK: tl.constexpr,
) -> None:
    """Back through the window sums. ``d_weights`` and ``d_floor`` get sums from each program."""
    grid = grid_of(layout)
    site, live = locate(grid, BLOCK)
    program = tl.program_id(0).to(tl.int64)
    least = tl.load(floor + sample_of(grid, site))
    d_energy = spread(d_sums, weights, grid, site, live)
    d_least = tl.zeros([BLOCK], v.dtype.element_ty)
    for index in range(grid.members):
        member = member_at(grid, site, index)
        at = member.field
        scale = profile_at(profile, member, penalised(grid, site, member, live))
        value = tl.load(v + at, live, 0)
        d_scaled = 2 * scale * d_energy
        _add_to(d_v + at, d_scaled * scale * value, live)
        d_least += d_scaled * scale
        if profile is not None:
            _add_to(d_profile + at, d_scaled * (value * value + least * least), live)
    tl.store(d_floor + program, least * tl.sum(d_least))

    if weights is not None:
        energy = _energy(v, profile, floor, grid, site, live)
        d_pooled = tl.load(d_spread + site.set * grid.volume + site.place, live, 0)
        taps = count_taps(grid)
        for tap in range(taps):
            window = window_over(grid, site, tap)
            through_sums = energy * tl.load(d_sums + window, live, 0)
            through_spread = d_pooled * tl.load(inverses + window, live, 0)
            tl.store(d_weights + program * taps + tap, tl.sum(through_sums + through_spread))
