"""The gradient of one step of `portable.fista`."""

from ..portable.fista import STEP
from .jit import kernel
from .launch import Array
from .shrinkage import Penalty, PenaltyGradients, add_to
from .simd import (
    LANES,
    flush_denormals,
    full,
    head,
    if_negative,
    load,
    rsqrt,
    scratch,
    store,
    total,
)
from .stencils import difference
from .tiles import Grid, profile_at, row_at, skip, tile_at


@kernel
def ascend_backward(
    first: int,
    last: int,
    grid: Grid,
    penalty: Penalty,
    beta: float,
    fields: tuple[Array, ...],
    d_penalty: PenaltyGradients,
) -> None:
    """Update ``d_p`` and ``d_u`` in place. On entry, the gradient for ``q`` is ``d_u − D d_x``."""
    flushed = flush_denormals(True)
    image, q, d_x, d_p, d_u = fields
    lines = scratch(grid.members + 2, grid.tile[2], q)
    energy, along = lines[grid.members], lines[grid.members + 1]
    for task in range(first, last):
        tile = tile_at(grid, task)
        strength, d_strength = penalty.strength[tile.sample], full(0, q)
        for y in range(tile.start[1], tile.stop[1]):
            energy[:] = along[:] = 0
            for member in range(grid.members):
                row, inputs = row_at(grid, tile, member, 0, y), lines[member]
                for x in range(0, row.length, LANES):
                    span = skip(row, x)
                    at, n = span.field, span.length
                    u = head(
                        load(q, at, n) + STEP * difference(image, grid, span), 0, span.penalised
                    )
                    d_q = load(d_u, at, n) - difference(d_x, grid, span)
                    grad = head(load(d_p, at, n) + (1 + beta) * d_q, 0, span.penalised)
                    store(d_p, at, n, -beta * d_q)
                    store(d_u, at, n, grad)
                    store(inputs, x, LANES, u)
                    add_to(energy, x, u * u)
                    add_to(along, x, u * grad)
            for member in range(grid.members):
                row, inputs = row_at(grid, tile, member, 0, y), lines[member]
                for x in range(0, row.length, LANES):
                    span, inverse = skip(row, x), rsqrt(load(energy, x, LANES) + penalty.tiny)
                    scale, grad = (
                        profile_at(penalty.profile, span),
                        load(d_u, span.field, span.length),
                    )
                    gain, direction = strength * scale * inverse, load(inputs, x, LANES) * inverse
                    across = grad - direction * (load(along, x, LANES) * inverse)
                    store(d_u, span.field, span.length, if_negative(gain - 1, gain * across, grad))
                    d_radius = if_negative(gain - 1, direction * grad, 0)
                    d_strength += scale * d_radius
                    if grid.profiles:
                        store(d_penalty.profile, span.field, span.length, strength * d_radius)
        d_penalty.sums[task, 0] = total(d_strength)
    flush_denormals(flushed)
