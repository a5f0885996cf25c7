"""A step of `portable.fista`, given the image ``x = y − Dᵀq``, and its gradient.

Places are laid out as `grid` says. The momentum comes as a fraction, because a float argument
would be rounded to 32 bits.
"""

import triton
import triton.language as tl

from .grid import (
    Grid,
    Member,
    Site,
    difference,
    locate,
    member_at,
    penalised,
    profile_at,
    sample_of,
)
from .launch import Block, Integer, Pointer


@triton.jit
def _ascent(
    x: Pointer, q: Pointer, grid: Grid, site: Site, member: Member, live: Block, STEP: tl.constexpr
) -> Block:
    return tl.load(q + member.field, live, 0) + STEP * difference(x, grid, site, member, live)


@triton.jit(do_not_specialize=["numerator", "denominator"])
def project(
    x: Pointer,
    p: Pointer,
    q: Pointer,
    anchor: Pointer,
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
    """With an ``anchor``, this is a step of `portable.fista_linear`."""
    site, live = locate(grid, BLOCK)
    zero = tl.zeros([BLOCK], x.dtype.element_ty)
    beta = (zero + numerator) / denominator
    energy = zero
    along = zero
    for index in range(grid.members):
        member = member_at(grid, site, index)
        inside = penalised(grid, site, member, live)
        u = _ascent(x, q, grid, site, member, inside, STEP)
        normal = u if anchor is None else tl.load(anchor + member.field, inside, 0)
        energy += normal * normal
        along += normal * u
    lam = tl.load(strength + sample_of(grid, site))
    inverse = 1 / tl.sqrt(energy + TINY)
    for index in range(grid.members):
        member = member_at(grid, site, index)
        gain = lam * inverse * profile_at(profile, member, penalised(grid, site, member, live))
        u = _ascent(x, q, grid, site, member, live, STEP)
        if anchor is not None:
            direction = tl.load(anchor + member.field, live, 0) * inverse
            u = tl.where(gain < 1, u - direction * (along * inverse), u)
        projected = u * tl.where(gain > 1, 1, gain)
        move = projected - tl.load(p + member.field, live, 0)
        tl.store(q_out + member.field, projected + beta * move, live)
        tl.store(p_out + member.field, projected, live)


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
    """The fields are those of `fused.Ascent`. ``d_strength`` gets a sum from each program."""
    site, live = locate(grid, BLOCK)
    zero = tl.zeros([BLOCK], x.dtype.element_ty)
    beta = (zero + numerator) / denominator
    energy = zero
    along = zero
    for index in range(grid.members):
        member = member_at(grid, site, index)
        inside = penalised(grid, site, member, live)
        u = _ascent(x, q, grid, site, member, inside, STEP)
        d_q = tl.load(d_u + member.field, live, 0) - difference(d_x, grid, site, member, live)
        grad = tl.where(inside, tl.load(d_p + member.field, live, 0) + (1 + beta) * d_q, 0)
        tl.store(d_p + member.field, -beta * d_q, live)
        tl.store(d_u + member.field, grad, live)
        energy += u * u
        along += u * grad
    tl.debug_barrier()

    lam = tl.load(strength + sample_of(grid, site))
    inverse = 1 / tl.sqrt(energy + TINY)
    pooled = zero
    for index in range(grid.members):
        member = member_at(grid, site, index)
        inside = penalised(grid, site, member, live)
        scale = profile_at(profile, member, inside)
        gain = lam * scale * inverse
        direction = _ascent(x, q, grid, site, member, inside, STEP) * inverse
        grad = tl.load(d_u + member.field, live, 0)
        across = grad - direction * (along * inverse)
        tl.store(d_u + member.field, tl.where(gain < 1, gain * across, grad), live)
        d_radius = tl.where(gain < 1, direction * grad, 0)
        pooled += scale * d_radius
        if profile is not None:
            tl.store(d_profile + member.field, lam * d_radius, live)
    tl.store(d_strength + tl.program_id(0), tl.sum(pooled))
