"""What comes before ADMM's first solve, in one pass over tiles, and the way back through it.

`loops.steps.Stepper.start` states the same arithmetic on whole tensors.
"""

import triton
import triton.language as tl

from ..._terms.operands import Split
from ..loops.steps import State
from .launch import Block, Integer, Pointer
from .pointwise import Function
from .splitting import Terms, Totals, bias, fidelity_backward
from .tiles import (
    Tile,
    add_to,
    add_to_sum,
    difference,
    entered,
    load,
    scale_of,
    store,
    total,
    transposed,
)


@triton.jit
def _side(
    function: Function, split: Split, tile: Tile, channel: Integer, FORM: tl.constexpr
) -> Block:
    return tl.load(function.share + tile.sample) * load(split.target, tile, channel, FORM.channels)


@triton.jit
def start(
    y: Pointer, limit: Pointer, new: State, terms: Terms, tile: Tile, FORM: tl.constexpr
) -> None:
    """``new`` gets the solve's right sides and the groups' split, and holds the other splits."""
    zero = tl.zeros([FORM.cells], terms.lam.strength.dtype.element_ty)
    for channel in range(FORM.channels):
        side = zero + bias(terms, tile, channel, FORM)
        for part in tl.static_range(FORM.axes):
            v = zero
            if limit is not None:
                bound = tl.load(limit + tile.sample)
                v = difference(entered(y, terms, tile, channel, FORM), part, FORM)
                v -= tl.minimum(tl.maximum(v, -bound), bound)
                side += transposed(v, part, FORM)
            store(new.split.target, tile, part * FORM.channels + channel, FORM.components, v)
            store(new.split.v, tile, part * FORM.channels + channel, FORM.components, v)
        if new.boxed is not None:
            side += _side(terms.box, new.boxed, tile, channel, FORM)
        if new.fitted is not None:
            own = _side(terms.fit, new.fitted, tile, channel, FORM)
            store(new.blurred, tile, channel, FORM.channels, own)
            if new.blurred is None:
                side += own
        store(new.x, tile, channel, FORM.channels, side)


@triton.jit
def start_backward(
    found: State,
    d: State,
    terms: Terms,
    totals: Totals,
    tile: Tile,
    HAD_LIMIT: tl.constexpr,
    FORM: tl.constexpr,
) -> None:
    """In the place of ``x`` and its blur, ``d`` has the gradients for the two right sides."""
    for channel in range(FORM.channels):
        d_side = load(d.x, tile, channel, FORM.channels)
        d_seen = fidelity_backward(d_side, found, d, terms, totals, tile, channel, FORM)
        if d.boxed is not None:
            share = tl.load(terms.box.share + tile.sample)
            add_to(d.boxed.target, tile, channel, FORM.channels, share * d_side)
        if d.fitted is not None and found.fitted is not None:
            share = tl.load(terms.fit.share + tile.sample)
            add_to(d.fitted.target, tile, channel, FORM.channels, share * d_seen)
            target = load(found.fitted.target, tile, channel, FORM.channels)
            add_to_sum(totals.weight, total(d_seen * target, tile))
        if HAD_LIMIT:  # Only the differences that are outliers pass a gradient.
            d_data = tl.zeros_like(d_side)
            for part in tl.static_range(FORM.axes):
                k = part * FORM.channels + channel
                d_v = load(d.split.target, tile, k, FORM.components)
                d_v += load(d.split.v, tile, k, FORM.components) + difference(d_side, part, FORM)
                v = load(found.split.v, tile, k, FORM.components)
                d_data += transposed(tl.where(v == 0, 0, d_v), part, FORM)
            add_to(totals.y, tile, channel, FORM.channels, d_data / scale_of(terms, tile))
