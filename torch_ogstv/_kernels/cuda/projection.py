"""A step of `portable.fista`, given the image ``x = y − Dᵀq``, and its gradient."""

import triton
import triton.language as tl

from .grid import Grid, difference, locate, offsets, profile_at
from .launch import Block, Integer, Pointer


@triton.jit
def _ascent(
    x: Pointer,
    q: Pointer,
    grid: Grid,
    group: Block,
    member: Integer,
    place: Block,
    where: Block,
    live: Block,
    STEP: tl.constexpr,
) -> Block:
    moved = STEP * difference(x, grid, group, member, place, where, live)
    return tl.load(q + offsets(grid, group, member)[0] + place, live, 0) + moved


@triton.jit(do_not_specialize=["numerator", "denominator"])
def project(
    x: Pointer,
    p: Pointer,
    q: Pointer,
    strength: Pointer,
    profile: Pointer,
    p_out: Pointer,
    q_out: Pointer,
    grid: Grid,
    numerator: Integer,
    denominator: Integer,
    STEP: tl.constexpr,
    TINY: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """The momentum comes as a fraction, because a float argument would be rounded to 32 bits."""
    group, place, live, where = locate(grid.volume, grid.height, grid.width, BLOCK)
    energy = tl.zeros([BLOCK], x.dtype.element_ty)
    beta = (energy + numerator) / denominator
    for member in range(grid.members):
        inside = profile_at(profile, grid, group, member, place, where, live)[1]
        u = _ascent(x, q, grid, group, member, place, where, inside, STEP)
        energy += u * u
    radius = tl.load(strength + group // grid.sets) / tl.sqrt(energy + TINY)
    for member in range(grid.members):
        gain = radius * profile_at(profile, grid, group, member, place, where, live)[0]
        projected = _ascent(x, q, grid, group, member, place, where, live, STEP) * tl.where(
            gain > 1, 1, gain
        )
        at = offsets(grid, group, member)[0] + place
        tl.store(q_out + at, projected + beta * (projected - tl.load(p + at, live, 0)), live)
        tl.store(p_out + at, projected, live)


@triton.jit(do_not_specialize=["numerator", "denominator"])
def project_backward(
    x: Pointer,
    q: Pointer,
    d_x: Pointer,
    d_p: Pointer,
    d_u: Pointer,
    strength: Pointer,
    profile: Pointer,
    d_profile: Pointer,
    d_strength: Pointer,
    grid: Grid,
    numerator: Integer,
    denominator: Integer,
    STEP: tl.constexpr,
    TINY: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Update ``d_p`` and ``d_u`` in place. On entry, the gradient for ``q`` is ``d_u − D d_x``."""
    group, place, live, where = locate(grid.volume, grid.height, grid.width, BLOCK)
    energy = tl.zeros([BLOCK], x.dtype.element_ty)
    along, pooled, beta = energy, energy, (energy + numerator) / denominator
    for member in range(grid.members):
        at = offsets(grid, group, member)[0] + place
        inside = profile_at(profile, grid, group, member, place, where, live)[1]
        u = _ascent(x, q, grid, group, member, place, where, inside, STEP)
        d_q = tl.load(d_u + at, live, 0) - difference(d_x, grid, group, member, place, where, live)
        grad = tl.where(inside, tl.load(d_p + at, live, 0) + (1 + beta) * d_q, 0)
        tl.store(d_p + at, -beta * d_q, live)
        tl.store(d_u + at, grad, live)
        energy += u * u
        along += u * grad
    tl.debug_barrier()
    lam, inverse = tl.load(strength + group // grid.sets), 1 / tl.sqrt(energy + TINY)
    for member in range(grid.members):
        at = offsets(grid, group, member)[0] + place
        scale, inside = profile_at(profile, grid, group, member, place, where, live)
        direction = _ascent(x, q, grid, group, member, place, where, inside, STEP) * inverse
        gain, grad = lam * scale * inverse, tl.load(d_u + at, live, 0)
        tl.store(
            d_u + at, tl.where(gain < 1, gain * (grad - direction * (along * inverse)), grad), live
        )
        d_radius = tl.where(gain < 1, direction * grad, 0)
        pooled += scale * d_radius
        if profile is not None:
            tl.store(d_profile + at, lam * d_radius, live)
    tl.store(d_strength + tl.program_id(0), tl.sum(pooled))
