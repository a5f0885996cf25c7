"""Restoring a large image in overlapping windows, in constant working memory."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple


class Window(NamedTuple):
    """A window along one axis."""

    read: slice
    written: slice
    kept: slice  # the part of its result that is written


def windows(shape: tuple[int, ...], side: int, margin: int) -> Iterator[tuple[Window, ...]]:
    """The rows and the columns of each window, which reads ``margin`` beyond what it writes."""
    return itertools.product(*(_along(n, side, margin) for n in shape))


def _along(n: int, side: int, margin: int) -> Iterator[Window]:
    count = 1 if n <= side else math.ceil(n / (side - 2 * margin))
    for start, stop in itertools.pairwise(n * i // count for i in range(count + 1)):
        first = max(start - margin, 0)
        yield Window(
            read=slice(first, stop + margin),
            written=slice(start, stop),
            kept=slice(start - first, stop - first),
        )
