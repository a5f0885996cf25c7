"""`portable.enter`, on tiles."""

import triton
import triton.language as tl
from torch import Tensor

from ..._terms.fields import empty
from ..._terms.normalisation import Normalisation
from .launch import Grid, Pointer
from .tiles import (
    entered,
    flat_tiling,
    locate,
    store,
)


def enter(y: Tensor, entry: Normalisation | None, factor: Tensor | None = None) -> Tensor:
    if entry is None and factor is None:
        return y.contiguous()
    out = empty(y)
    flat_tiling(y).launch(_enter, len(y), y=y, entry=entry, factor=factor, out=out)
    return out


@triton.jit
def _enter(
    y: Pointer,
    entry: Normalisation,
    factor: Pointer,
    out: Pointer,
    grid: Grid,
    FORM: tl.constexpr,
) -> None:
    tile = locate(grid, FORM)
    for channel in range(FORM.channels):
        value = entered(y, entry, tile, channel, FORM)
        if factor is not None:
            value *= tl.load(factor + tile.sample)
        store(out, tile, channel, FORM.channels, value)
