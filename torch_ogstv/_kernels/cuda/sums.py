"""Sums over each sample, to which each of its programs adds a share. They need no atomics."""

from collections.abc import Iterable

import triton
import triton.language as tl
from torch import Tensor

from .launch import BLOCK, Blocks, Integer, blocks, launch

_ALIGNED = 4  # values. Triton compiles anew for an address that is not a multiple of 16 bytes.


def shares_for(names: Iterable[str], like: Tensor, programs: int) -> dict[str, Tensor]:
    """Zeros ``(B, programs)`` for each name, in one launch."""
    names, size = list(names), len(like) * programs
    rows = like.new_zeros(len(names), _ALIGNED * blocks(size, _ALIGNED)) if names else ()
    return {name: row[:size].view(-1, programs) for name, row in zip(names, rows, strict=True)}


def sums_of(**shares: Tensor) -> dict[str, Tensor]:
    """Each as a tensor ``(B,)`` of its own, in one launch."""
    found = {name: x.new_empty(len(x)) for name, x in shares.items()}
    if shares:
        rows, outs = tuple(shares.values()), tuple(found.values())
        launch(_sum, len(rows[0]), rows=rows, outs=outs, programs=rows[0].shape[1], BLOCK=BLOCK)
    return found


@triton.jit(do_not_specialize=["programs"])
def _sum(rows: Blocks, outs: Blocks, programs: Integer, BLOCK: tl.constexpr) -> None:
    sample = tl.program_id(0).to(tl.int64)
    for index in tl.static_range(len(rows)):
        sums = tl.zeros([BLOCK], rows[index].dtype.element_ty)
        for start in range(0, programs, BLOCK):
            at = start + tl.arange(0, BLOCK)
            sums += tl.load(rows[index] + sample * programs + at, at < programs, 0)
        tl.store(outs[index] + sample, tl.sum(sums))
