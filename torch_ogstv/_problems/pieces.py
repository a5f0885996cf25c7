"""Restoring a large image or volume in overlapping pieces, in constant working memory."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

SIDE = 1536
VOLUME_SIDE = 160
MARGIN = 48

_SAMPLE_SIDES = {2: 512, 3: 96}


class _Piece(NamedTuple):
    """A piece along one axis."""

    read: slice
    written: slice
    kept: slice  # the part of its result that is written


def in_pieces(
    solve: Callable[..., Tensor],
    operands: Sequence[Tensor],
    side: int,
    margins: Sequence[int] = (MARGIN, MARGIN),
) -> Tensor:
    """``solve(*operands)`` for arrays ``(C, *space)``, the first of which is like the result.

    Each piece reads the ``margins`` beyond what it writes. An operand without axes is passed whole.
    """
    x = torch.empty_like(operands[0])
    axes = (_along(n, side, margin) for n, margin in zip(x.shape[1:], margins, strict=True))
    for piece in itertools.product(*axes):
        read, written, kept = ((..., *slices) for slices in zip(*piece, strict=True))
        x[written] = solve(*(a[read] if a.ndim else a for a in operands))[kept]
    return x


def brightest(y: Tensor) -> tuple[slice, ...]:
    """The index of a block of ``y (C, *space)`` with much light, on which to estimate things."""
    side, index = _SAMPLE_SIDES[y.ndim - 1], [slice(None)]
    for axis in range(1, y.ndim):
        profile = y[tuple(index)].nansum([other for other in range(y.ndim) if other != axis])
        start = int(profile.unfold(0, min(side, len(profile)), 1).sum(1).argmax())
        index.append(slice(start, start + side))
    return tuple(index)


def _along(n: int, side: int, margin: int) -> Iterator[_Piece]:
    side = max(side, 4 * margin)
    count = 1 if n <= side else math.ceil(n / (side - 2 * margin))
    for start, stop in itertools.pairwise(n * i // count for i in range(count + 1)):
        first = max(start - margin, 0)
        yield _Piece(
            read=slice(first, stop + margin),
            written=slice(start, stop),
            kept=slice(start - first, stop - first),
        )
