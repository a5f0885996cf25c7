"""The MM step and the soft threshold, each fused with the stencils of ADMM around it.

`Penalty` and `portable.admm` state the same arithmetic on whole tensors. Places are laid out as
`grid` says. Absent operands are ``None``: ``x`` for plain shrinkage, and ``inverses`` for the soft
threshold.
"""

import triton
import triton.language as tl

from .grid import (
    Component,
    Grid,
    Layout,
    Site,
    component_at,
    difference,
    grid_of,
    locate,
    neighbour,
    penalised,
    sample_of,
    spread,
    weight_map_at,
)
from .launch import Block, Pointer


@triton.jit
def _input(
    x: Pointer,
    target: Pointer,
    v: Pointer,
    grid: Grid,
    site: Site,
    component: Component,
    live: Block,
    RELAXATION: tl.constexpr,
) -> Block:
    u = tl.load(target + component.field, live, 0)
    if x is not None:
        moved = RELAXATION * difference(x, grid, site, component, live)
        u = moved + (2 - RELAXATION) * tl.load(v + component.field, live, 0) - u
    return u


@triton.jit
def step(
    v: Pointer,
    x: Pointer,
    target: Pointer,
    strength: Pointer,
    weight_map: Pointer,
    weights: Pointer,
    inverses: Pointer,
    v_out: Pointer,
    target_out: Pointer,
    layout: Layout,
    RELAXATION: tl.constexpr,
    TINY: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    grid = grid_of(layout)
    site, live = locate(grid, BLOCK)
    if inverses is None:
        energy = tl.zeros([BLOCK], v.dtype.element_ty)
        for index in range(grid.coupled):
            component = component_at(grid, site, index)
            inside = penalised(grid, site, component, live)
            u = _input(x, target, v, grid, site, component, inside, RELAXATION)
            energy += u * u
        pressure = 1 / tl.sqrt(energy + TINY)
    else:
        pressure = spread(inverses, weights, grid, site, live)
    pressure *= tl.load(strength + sample_of(grid, site))

    for index in range(grid.coupled):
        component = component_at(grid, site, index)
        scale = weight_map_at(weight_map, component, penalised(grid, site, component, live))
        u = _input(x, target, v, grid, site, component, live, RELAXATION)
        if inverses is None:
            out = u * tl.where(scale * pressure > 1, 0, 1 - scale * pressure)
        else:
            out = u / (1 + scale * scale * pressure)
        tl.store(v_out + component.field, out, live)
        if x is not None:
            tl.store(target_out + component.field, 2 * out - u, live)


@triton.jit
def transposed(
    field: Pointer,
    bias: Pointer,
    out: Pointer,
    layout: Layout,
    SCALE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """``out = bias + SCALE·Dᵀfield``. Here each channel of ``out`` takes the place of a set."""
    grid = grid_of(layout)
    site, live = locate(grid, BLOCK)
    sample = site.set // grid.channels
    channel = site.set % grid.channels
    sums = tl.zeros([BLOCK], out.dtype.element_ty)
    for index in range(grid.axes):
        component = (sample * grid.axes + index) * grid.channels + channel
        at = field + component * grid.volume + site.place
        behind = neighbour(grid, index + 3 - grid.axes, site, -1)
        sums += tl.load(at + behind, live, 0) - tl.load(at, live, 0)
    sums *= SCALE
    if bias is not None:
        sums += tl.load(bias + site.set * grid.volume + site.place, live, 0)
    tl.store(out + site.set * grid.volume + site.place, sums, live)


@triton.jit
def _output_backward(
    d_rhs: Pointer,
    d_target_out: Pointer,
    d_out: Pointer,
    grid: Grid,
    site: Site,
    component: Component,
    live: Block,
) -> tuple[Block, Block]:
    """The gradients that the results pass to ``u`` and to its shrinkage."""
    d_shrunk = tl.load(d_out + component.field, live, 0)
    d_reflected = tl.zeros_like(d_shrunk)
    if d_rhs is not None:
        d_reflected = tl.load(d_target_out + component.field, live, 0)
        d_reflected += difference(d_rhs, grid, site, component, live)
    return -d_reflected, d_shrunk + 2 * d_reflected


@triton.jit
def step_backward(
    out: Pointer,
    d_rhs: Pointer,
    d_target_out: Pointer,
    d_out: Pointer,
    strength: Pointer,
    weight_map: Pointer,
    weights: Pointer,
    inverses: Pointer,
    d_target: Pointer,
    d_v: Pointer,
    d_spread: Pointer,
    d_weight_map: Pointer,
    d_strength: Pointer,
    layout: Layout,
    RELAXATION: tl.constexpr,
    TINY: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Back through `step`. ``d_strength`` gets a sum from each program."""
    grid = grid_of(layout)
    site, live = locate(grid, BLOCK)
    lam = tl.load(strength + sample_of(grid, site))
    zero = tl.zeros([BLOCK], out.dtype.element_ty)
    if inverses is None:
        energy = zero
        along = zero
        for index in range(grid.coupled):
            component = component_at(grid, site, index)
            value = tl.load(out + component.field, penalised(grid, site, component, live), 0)
            d_u, d_shrunk = _output_backward(
                d_rhs, d_target_out, d_out, grid, site, component, live
            )
            energy += value * value
            along += value * d_shrunk
        pressure = 1 / tl.sqrt(energy + TINY)
    else:
        pressure = spread(inverses, weights, grid, site, live)

    pooled = zero
    for index in range(grid.coupled):
        component = component_at(grid, site, index)
        inside = penalised(grid, site, component, live)
        scale = weight_map_at(weight_map, component, inside)
        value = tl.load(out + component.field, inside, 0)
        d_u, d_shrunk = _output_backward(d_rhs, d_target_out, d_out, grid, site, component, live)
        if inverses is None:
            limit = lam * scale
            loss = limit / tl.where(limit > 0, energy * pressure + limit, 1)
            d_u += d_shrunk - loss * (d_shrunk - (value * pressure) * (along * pressure))
            d_scale = -value * d_shrunk
            pooled += scale * d_scale
        else:
            d_shrunk /= 1 + lam * scale * scale * pressure
            d_u += d_shrunk
            d_scale = -2 * scale * value * d_shrunk
            pooled += 0.5 * scale * d_scale
        tl.store(d_target + component.field, d_u if d_rhs is None else -d_u, live)
        tl.store(d_v + component.field, (2 - RELAXATION) * d_u, live)
        if weight_map is not None:
            tl.store(d_weight_map + component.field, lam * pressure * d_scale, live)
    if inverses is not None:
        tl.store(d_spread + site.set * grid.volume + site.place, lam * pooled, live)
    tl.store(d_strength + tl.program_id(0), tl.sum(pressure * pooled))
