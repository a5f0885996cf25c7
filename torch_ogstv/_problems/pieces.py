"""Restoring a large image in overlapping pieces, in constant working memory."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

SIDE = 1536
MARGIN = 48


class _Piece(NamedTuple):
    """A piece along one axis."""

    read: slice
    written: slice
    kept: slice  # the part of its result that is written


def in_pieces(
    solve: Callable[..., Tensor], operands: Sequence[Tensor], side: int, margin: int = MARGIN
) -> Tensor:
    """``solve(*operands)`` for images ``(C, H, W)``, the first of which is like the result.

    Each piece reads ``margin`` beyond what it writes. An operand without axes is passed whole.
    """
    x = torch.empty_like(operands[0])
    for rows, columns in itertools.product(*(_along(n, side, margin) for n in x.shape[1:])):
        parts = [a[:, rows.read, columns.read] if a.ndim else a for a in operands]
        x[:, rows.written, columns.written] = solve(*parts)[:, rows.kept, columns.kept]
    return x


def _along(n: int, side: int, margin: int) -> Iterator[_Piece]:
    count = 1 if n <= side else math.ceil(n / (side - 2 * margin))
    for start, stop in itertools.pairwise(n * i // count for i in range(count + 1)):
        first = max(start - margin, 0)
        yield _Piece(
            read=slice(first, stop + margin),
            written=slice(start, stop),
            kept=slice(start - first, stop - first),
        )
