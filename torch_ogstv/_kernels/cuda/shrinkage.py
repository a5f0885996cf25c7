"""The MM step and the soft threshold, each fused with the stencils of ADMM around it.

`portable.groups` and `portable.admm` state the same arithmetic on whole tensors. Absent operands
are ``None``: ``x`` for plain shrinkage, and ``inverses`` for the soft threshold.
"""

import triton
import triton.language as tl

from .grid import (
    Grid,
    difference,
    locate,
    neighbour,
    offsets,
    profile_at,
    sample_under,
    spread,
    weigh,
    window_over,
)
from .launch import Block, Integer, Pointer


@triton.jit
def _energy(
    v: Pointer,
    profile: Pointer,
    floor: Pointer,
    grid: Grid,
    group: Block,
    place: Block,
    where: Block,
    live: Block,
) -> Block:
    energy, least = tl.zeros(live.shape, v.dtype.element_ty), tl.load(floor + group // grid.sets)
    for member in range(grid.members):
        scale, inside = profile_at(profile, grid, group, member, place, where, live)
        value = tl.load(v + offsets(grid, group, member)[0] + place, inside, 0)
        energy += scale * scale * (value * value + least * least)
    return energy


@triton.jit
def inverse_norms(
    v: Pointer,
    profile: Pointer,
    weights: Pointer,
    floor: Pointer,
    inverses: Pointer,
    grid: Grid,
    TINY: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    group, index, live, window = locate(
        grid.windows, grid.height + grid.ky - 1, grid.width + grid.kx - 1, BLOCK
    )
    sums = tl.zeros([BLOCK], v.dtype.element_ty)
    for tap in range(grid.kz * grid.ky * grid.kx):
        place, where, inside = sample_under(grid, window, tap, live)
        sums += weigh(
            _energy(v, profile, floor, grid, group, place, where, inside), weights, grid, group, tap
        )
    tl.store(inverses + group * grid.windows + index, 1 / tl.sqrt(sums + TINY), live)


@triton.jit
def _input(
    x: Pointer,
    target: Pointer,
    v: Pointer,
    grid: Grid,
    group: Block,
    member: Integer,
    place: Block,
    where: Block,
    live: Block,
    RELAXATION: tl.constexpr,
) -> Block:
    at = offsets(grid, group, member)[0] + place
    u = tl.load(target + at, live, 0)
    if x is not None:
        moved = RELAXATION * difference(x, grid, group, member, place, where, live)
        u = moved + (2 - RELAXATION) * tl.load(v + at, live, 0) - u
    return u


@triton.jit
def step(
    v: Pointer,
    x: Pointer,
    target: Pointer,
    strength: Pointer,
    profile: Pointer,
    weights: Pointer,
    inverses: Pointer,
    v_out: Pointer,
    target_out: Pointer,
    grid: Grid,
    RELAXATION: tl.constexpr,
    TINY: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    group, place, live, where = locate(grid.volume, grid.height, grid.width, BLOCK)
    if inverses is None:
        energy = tl.zeros([BLOCK], v.dtype.element_ty)
        for member in range(grid.members):
            inside = profile_at(profile, grid, group, member, place, where, live)[1]
            u = _input(x, target, v, grid, group, member, place, where, inside, RELAXATION)
            energy += u * u
        pressure = 1 / tl.sqrt(energy + TINY)
    else:
        pressure = spread(inverses, weights, grid, group, where, live)
    pressure *= tl.load(strength + group // grid.sets)
    for member in range(grid.members):
        scale = profile_at(profile, grid, group, member, place, where, live)[0]
        u = _input(x, target, v, grid, group, member, place, where, live, RELAXATION)
        if inverses is None:
            out = u * tl.where(scale * pressure > 1, 0, 1 - scale * pressure)
        else:
            out = u / (1 + scale * scale * pressure)
        at = offsets(grid, group, member)[0] + place
        tl.store(v_out + at, out, live)
        if x is not None:
            tl.store(target_out + at, 2 * out - u, live)


@triton.jit
def transposed(
    field: Pointer,
    bias: Pointer,
    out: Pointer,
    grid: Grid,
    SCALE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """``out = bias + SCALE·Dᵀfield``, with a program for each block of each channel."""
    image, place, live, where = locate(grid.volume, grid.height, grid.width, BLOCK)
    sums = tl.zeros([BLOCK], out.dtype.element_ty)
    for index in range(grid.axes):
        component = (
            image // grid.channels * grid.axes + index
        ) * grid.channels + image % grid.channels
        at = field + component * grid.volume + place
        sums += tl.load(at + neighbour(grid, index + 3 - grid.axes, where, -1), live, 0) - tl.load(
            at, live, 0
        )
    sums *= SCALE
    if bias is not None:
        sums += tl.load(bias + image * grid.volume + place, live, 0)
    tl.store(out + image * grid.volume + place, sums, live)


@triton.jit
def _output_backward(
    d_rhs: Pointer,
    d_target_out: Pointer,
    d_out: Pointer,
    grid: Grid,
    group: Block,
    member: Integer,
    place: Block,
    where: Block,
    live: Block,
) -> tuple[Block, Block]:
    """The gradients that the results pass to ``u`` and to its shrinkage."""
    at = offsets(grid, group, member)[0] + place
    d_shrunk = tl.load(d_out + at, live, 0)
    d_reflected = tl.zeros_like(d_shrunk)
    if d_rhs is not None:
        d_reflected = tl.load(d_target_out + at, live, 0) + difference(
            d_rhs, grid, group, member, place, where, live
        )
    return -d_reflected, d_shrunk + 2 * d_reflected


@triton.jit
def step_backward(
    out: Pointer,
    d_rhs: Pointer,
    d_target_out: Pointer,
    d_out: Pointer,
    strength: Pointer,
    profile: Pointer,
    weights: Pointer,
    inverses: Pointer,
    d_target: Pointer,
    d_v: Pointer,
    d_spread: Pointer,
    d_profile: Pointer,
    d_strength: Pointer,
    grid: Grid,
    RELAXATION: tl.constexpr,
    TINY: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Back through `step`. ``d_strength`` gets a partial sum from each program."""
    group, place, live, where = locate(grid.volume, grid.height, grid.width, BLOCK)
    lam, zero = tl.load(strength + group // grid.sets), tl.zeros([BLOCK], out.dtype.element_ty)
    if inverses is None:
        energy, along = zero, zero
        for member in range(grid.members):
            inside = profile_at(profile, grid, group, member, place, where, live)[1]
            value = tl.load(out + offsets(grid, group, member)[0] + place, inside, 0)
            energy += value * value
            along += (
                value
                * _output_backward(
                    d_rhs, d_target_out, d_out, grid, group, member, place, where, live
                )[1]
            )
        pressure = 1 / tl.sqrt(energy + TINY)
    else:
        pressure = spread(inverses, weights, grid, group, where, live)

    pooled = zero
    for member in range(grid.members):
        at = offsets(grid, group, member)[0] + place
        scale, inside = profile_at(profile, grid, group, member, place, where, live)
        d_u, d_shrunk = _output_backward(
            d_rhs, d_target_out, d_out, grid, group, member, place, where, live
        )
        value = tl.load(out + at, inside, 0)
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
        if d_rhs is None:
            tl.store(d_target + at, d_u, live)
        else:
            tl.store(d_target + at, -d_u, live)
        tl.store(d_v + at, (2 - RELAXATION) * d_u, live)
        if profile is not None:
            tl.store(d_profile + at, lam * pressure * d_scale, live)
    if inverses is not None:
        tl.store(d_spread + group * grid.volume + place, lam * pooled, live)
    tl.store(d_strength + tl.program_id(0), tl.sum(pressure * pooled))


@triton.jit
def sums_backward(
    d_spread: Pointer,
    weights: Pointer,
    inverses: Pointer,
    d_sums: Pointer,
    grid: Grid,
    BLOCK: tl.constexpr,
) -> None:
    """Back through the inverse square root, for each window."""
    group, index, live, window = locate(
        grid.windows, grid.height + grid.ky - 1, grid.width + grid.kx - 1, BLOCK
    )
    d_inverse = tl.zeros([BLOCK], d_sums.dtype.element_ty)
    for tap in range(grid.kz * grid.ky * grid.kx):
        under = sample_under(grid, window, tap, live)
        d_inverse += weigh(
            tl.load(d_spread + group * grid.volume + under[0], under[2], 0),
            weights,
            grid,
            group,
            tap,
        )
    inverse = tl.load(inverses + group * grid.windows + index, live, 0)
    tl.store(
        d_sums + group * grid.windows + index, -0.5 * d_inverse * inverse * inverse * inverse, live
    )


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
    grid: Grid,
    BLOCK: tl.constexpr,
) -> None:
    """Back through the window sums. ``d_weights`` and ``d_floor`` get partial sums."""
    group, place, live, where = locate(grid.volume, grid.height, grid.width, BLOCK)
    program, least = tl.program_id(0).to(tl.int64), tl.load(floor + group // grid.sets)
    d_energy, d_least = (
        spread(d_sums, weights, grid, group, where, live),
        tl.zeros([BLOCK], v.dtype.element_ty),
    )
    for member in range(grid.members):
        at = offsets(grid, group, member)[0] + place
        scale = profile_at(profile, grid, group, member, place, where, live)[0]
        value, d_scaled = tl.load(v + at, live, 0), 2 * scale * d_energy
        tl.store(d_v + at, tl.load(d_v + at, live, 0) + d_scaled * scale * value, live)
        d_least += d_scaled * scale
        if profile is not None:
            d_scale = d_scaled * (value * value + least * least)
            tl.store(d_profile + at, tl.load(d_profile + at, live, 0) + d_scale, live)
    tl.store(d_floor + program, least * tl.sum(d_least))
    if weights is not None:
        energy = _energy(v, profile, floor, grid, group, place, where, live)
        d_pooled, taps = (
            tl.load(d_spread + group * grid.volume + place, live, 0),
            grid.kz * grid.ky * grid.kx,
        )
        for tap in range(taps):
            window = window_over(grid, group, where, tap)
            terms = energy * tl.load(d_sums + window, live, 0) + d_pooled * tl.load(
                inverses + window, live, 0
            )
            tl.store(d_weights + program * taps + tap, tl.sum(terms))
