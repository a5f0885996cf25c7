"""The second half of one step of `portable.fista`, for fields that the tiles do not take."""

import triton
import triton.language as tl

from .grid import (
    Grid,
    Layout,
    Site,
    component_at,
    difference,
    grid_of,
    locate,
    penalised,
    sample_of,
    weight_map_at,
)
from .launch import Block, Integer, Pointer


@triton.jit
def _ascent(
    x: Pointer,
    q: Pointer,
    anchor: Pointer,
    grid: Grid,
    site: Site,
    index: Integer,
    live: Block,
    STEP: tl.constexpr,
) -> tuple[Block, Block]:
    """``u = q + STEP·Dx``, and the anchor, or else ``u`` again."""
    component = component_at(grid, site, index)
    inside = penalised(grid, site, component, live)
    u = tl.load(q + component.field, inside, 0) + STEP * difference(
        x, grid, site, component, inside
    )
    return u, u if anchor is None else tl.load(anchor + component.field, inside, 0)


@triton.jit(do_not_specialize=["number"])
def ascend(
    x: Pointer,
    p: Pointer,
    q: Pointer,
    anchor: Pointer,
    strength: Pointer,
    weight_map: Pointer,
    p_out: Pointer,
    q_out: Pointer,
    number: Integer,
    layout: Layout,
    STEP: tl.constexpr,
    DAMPING: tl.constexpr,
    TINY: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """From the image ``x`` of ``q``. With an ``anchor``, the step is `portable.fista_linear`'s."""
    grid = grid_of(layout)
    site, live = locate(grid, BLOCK)
    energy = tl.zeros([BLOCK], x.dtype.element_ty)
    along = tl.zeros_like(energy)
    for index in range(grid.coupled):
        u, normal = _ascent(x, q, anchor, grid, site, index, live, STEP)
        energy += normal * normal
        along += normal * u
    inverse = 1 / tl.sqrt(energy + TINY)
    gain = tl.load(strength + sample_of(grid, site)) * inverse
    gain *= weight_map_at(weight_map, component_at(grid, site, 0), live)
    step = (number + tl.zeros([], tl.int32)).to(x.dtype.element_ty)

    for index in range(grid.coupled):
        u, normal = _ascent(x, q, anchor, grid, site, index, live, STEP)
        if anchor is not None:
            u -= tl.where(gain < 1, (normal * inverse) * (along * inverse), 0)
        projected = u * tl.where(gain > 1, 1, gain)
        at = component_at(grid, site, index).field
        move = projected - tl.load(p + at, live, 0)
        tl.store(p_out + at, projected, live)
        tl.store(q_out + at, projected + step / (step + DAMPING) * move, live)
