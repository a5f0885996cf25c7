"""Exact 1-D total variation in linear time.

A direct search for one segment after another is the fastest method on most data, but quadratic on
slow ramps. It runs on a budget, and Johnson's dynamic programme finishes what it leaves.

Both work in float64 on a stretch ``[start, stop)`` of a row, whose ends are pulled up with the
forces ``left`` and ``right``. A jump pulls its lower side up and its upper side down by ``lam``.
"""

import numpy as np
import torch
from torch import Tensor

from .jit import allocator, inline, kernel, routine
from .launch import Array, array, launch

_PIECE = 1 << 15  # Long rows are split about this often, to share them between threads.
_PROBE = 1 << 9  # How many samples to search for a place to split.


def tv(y: Tensor, lam: Tensor) -> tuple[Tensor, Tensor]:
    batch, n = y.shape
    x, signs = y.new_empty(batch, n), y.new_zeros(batch, n - 1, dtype=torch.int8)
    pieces = max(n // _PIECE, 1)
    launch(_denoise, batch * pieces, 8 * x.numel(), *map(array, (y, lam, x, signs)), pieces)
    return x, signs


def segment_mean(x: Tensor, ends: Tensor) -> Tensor:
    means = x.new_empty(x.shape)
    launch(_average, len(x), 3 * x.numel(), *map(array, (x, ends, means)))
    return means


@kernel
def _average(first: int, last: int, x: Array, ends: Array, means: Array) -> None:
    n = x.shape[1]
    for row in range(first, last):
        start, total = 0, 0.0
        for i in range(n):
            total += x[row, i]
            if i == n - 1 or ends[row, i]:
                means[row, start : i + 1] = total / (i + 1 - start)
                start, total = i + 1, 0.0


@kernel
def _denoise(
    first: int, last: int, y: Array, lam: Array, x: Array, signs: Array, pieces: int
) -> None:
    n = y.shape[1]
    for task in range(first, last):
        row, piece = divmod(task, pieces)
        data, weights = y[row], lam[row]
        start, sign = _seam(data, weights, piece) if piece else (0, 0)
        if piece and not sign:
            continue  # The piece before runs on through this one.
        left = -sign * _at(weights, start - 1) if piece else 0.0
        stop, right = n, 0.0
        for later in range(piece + 1, pieces):
            seam, sign = _seam(data, weights, later)
            if sign:
                stop, right, signs[row, seam - 1] = seam, sign * _at(weights, seam - 1), sign
                break
        _solve(data, weights, x[row], signs[row], start, stop, left, right)


@inline
def _at(lam: Array, i: int) -> float:
    return np.float64(lam[np.uint64(i if len(lam) > 1 else 0)])


@allocator
def _seam(y: Array, lam: Array, piece: int) -> tuple[int, int]:
    """A sample near the start of a piece that certainly follows a jump, and that jump's sign.

    The minimiser rises with the forces on a stretch. So it lies between the solutions for the
    lowest and the highest forces, and jumps wherever these two do not overlap.
    """
    start = piece * _PIECE
    stop = start + _PROBE
    left, right = _at(lam, start - 1), _at(lam, stop - 1)
    y, lam = y[start:stop], lam[start:stop] if len(lam) > 1 else lam
    low, high, signs = np.empty_like(y), np.empty_like(y), np.empty(_PROBE, np.int8)
    _solve(y, lam, low, signs, 0, len(y), -left, -right)
    _solve(y, lam, high, signs, 0, len(y), left, right)
    for i in range(1, _PROBE):
        if low[i] > high[i - 1] or high[i] < low[i - 1]:
            return start + i, 1 if low[i] > high[i - 1] else -1
    return start, 0


@allocator
def _solve(
    y: Array, lam: Array, x: Array, signs: Array, start: int, stop: int, left: float, right: float
) -> None:
    start, left = _search(y, lam, x, signs, start, stop, left, right)
    if start < stop:
        _programme(y, lam, x, signs, start, stop, left, right, np.empty((4, 2 * (stop - start))))


@routine
def _search(
    y: Array, lam: Array, x: Array, signs: Array, start: int, stop: int, left: float, right: float
) -> tuple[int, float]:
    """Fix segments from the left while the budget lasts. Return the next start and its force.

    A segment that runs past ``k`` has a level within ``(Σy ± lam[k]) / length``. It ends once
    these intervals have no point in common, at the sample that set the bound that was crossed.
    """
    budget = stop - start
    while start < stop and budget >= 0:
        origin = np.float64(y[start])  # Sums relative to this are exact on constant data.
        total, length, low, high, low_at, high_at = left, 0.0, -np.inf, np.inf, start, start
        k = start
        while True:
            total += y[np.uint64(k)] - origin
            length += 1
            if k == stop - 1:
                below = above = (total + right) / length
                break
            inverse, slack = 1 / length, _at(lam, k)
            below, above = (total - slack) * inverse, (total + slack) * inverse
            if below > high or above < low:
                break
            low_at = k if below >= low else low_at
            high_at = k if above <= high else high_at
            low = low if low > below else below
            high = high if high < above else above
            k += 1

        if below > high or above < low:
            up = below > high
            end, level, sign = (high_at, high, 1) if up else (low_at, low, -1)
            signs[end], left = sign, -sign * _at(lam, end)
        else:
            end, level = k, below
        x[start : end + 1] = origin + level
        budget += 6 * (end + 1 - start) - (k - start)
        start = end + 1
    return start, left


@routine
def _programme(
    y: Array,
    lam: Array,
    x: Array,
    signs: Array,
    start: int,
    stop: int,
    left: float,
    right: float,
    work: Array,
) -> None:
    """Johnson's dynamic programme.

    The least cost of the samples up to ``i``, as a function of ``x[i]``, has a piecewise linear
    derivative. Its knots are kept in a deque, each with the change of slope there. Passing on to
    the next sample clips it to ``±lam``, which drops knots at both ends and adds one at each.
    """
    knots, slopes, lows, highs = work[0], work[1], work[2], work[3]
    n, origin = stop - start, np.float64(y[start])
    # No dual variable exceeds this, and a lam far above it would only round the data away.
    cap = 2 * (abs(left) + abs(right))
    for i in range(start, stop):
        cap += 2 * abs(y[i] - origin)
    origin += 0 * cap  # The comparisons below would hide a NaN.
    head, tail = n, n  # The deque is knots[head:tail].
    below = above = -left  # The clipped derivative beyond the first and the last knot.
    for i in range(n):
        datum = y[start + i] - origin
        slack = min(_at(lam, start + i), cap) if i < n - 1 else -right

        slope, offset = 1.0, below - datum
        while head < tail and slope * knots[head] + offset < -slack:
            slope, offset = slope + slopes[head], offset - slopes[head] * knots[head]
            head += 1
        lows[i] = (-slack - offset) / slope
        if i == n - 1:
            break
        low_slope = slope

        slope, offset = 1.0, above - datum
        while head < tail and slope * knots[tail - 1] + offset > slack:
            tail -= 1
            slope, offset = slope - slopes[tail], offset + slopes[tail] * knots[tail]
        highs[i] = (slack - offset) / slope

        head, tail, below, above = head - 1, tail + 1, -slack, slack
        knots[head], slopes[head] = lows[i], low_slope
        knots[tail - 1], slopes[tail - 1] = highs[i], -slope

    level = lows[n - 1]
    x[stop - 1] = origin + level
    for i in range(n - 2, -1, -1):
        if level > highs[i]:
            level, signs[start + i] = highs[i], 1
        elif level < lows[i]:
            level, signs[start + i] = lows[i], -1
        x[start + i] = origin + level
