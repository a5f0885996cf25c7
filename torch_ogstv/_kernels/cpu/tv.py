"""Exact 1-D total variation in linear time.

A direct search for one segment after another is the fastest method on most data, but quadratic on
slow ramps. It runs on a budget, and Johnson's dynamic programme finishes what it leaves.

Both work in float64, on one stretch of one contiguous row. A jump pulls its lower side up and its
upper side down by ``lam``.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..portable.moreau import stepping
from .jit import allocator, kernel, routine
from .launch import Array, array, launch, short_runs

_PIECE = 1 << 15  # Long rows are split about this often, to share them between threads.
_PROBE = 1 << 9  # How many samples to search for a place to split, at first.
_LOOKS_PER_SAMPLE = 6  # The budget of the direct search.


class Row(NamedTuple):
    y: Array
    lam: Array  # one for each difference, or one for all
    x: Array
    signs: Array


class Stretch(NamedTuple):
    """The samples ``[start, stop)``, whose ends are pulled up by ``left`` and ``right``."""

    start: int
    stop: int
    left: float
    right: float


def tv(y: Tensor, lam: Tensor) -> tuple[Tensor, Tensor]:
    batch, n = y.shape
    x = y.new_empty(batch, n)
    signs = y.new_zeros(batch, n - 1, dtype=torch.int8)
    pieces = max(n // _PIECE, 1)
    rows = Row(array(y), array(lam), array(x), array(signs))
    launch(_denoise, batch * pieces, 8 * x.numel(), rows, pieces)
    return x, signs


def weighted_jumps(y: Tensor, weights: Tensor, lam: Tensor) -> Tensor:
    signs = y.new_zeros(lam.shape, dtype=torch.int8)
    launch(_find_jumps, len(y), 16 * y.numel(), array(y), array(weights), array(lam), array(signs))
    return signs


def moreau(y: Tensor, x: Tensor, lam: Tensor, nonconvexity: Tensor, count: int) -> Tensor:
    if y.shape[1] >= 2 * _PIECE:  # Such a row is shared between threads.
        return stepping(tv)(y, x, lam, nonconvexity, count)
    out = x.clone(memory_format=torch.contiguous_format)
    operands = (array(y), array(lam), array(nonconvexity), array(out))
    for run in short_runs(count, 16 * y.shape[1]):
        launch(_moreau, len(y), 16 * len(run) * y.numel(), *operands, len(run))
    return out


def segment_mean(x: Tensor, ends: Tensor) -> Tensor:
    means = x.new_empty(x.shape)
    launch(_average, len(x), 3 * x.numel(), array(x), array(ends), array(means))
    return means


@kernel
def _average(first: int, last: int, x: Array, ends: Array, means: Array) -> None:
    n = x.shape[1]
    for row in range(first, last):
        start = 0
        total = 0.0
        for i in range(n):
            total += x[row, i]
            if i == n - 1 or ends[row, i]:
                means[row, start : i + 1] = total / (i + 1 - start)
                start = i + 1
                total = 0.0


@kernel
def _find_jumps(first: int, last: int, y: Array, weights: Array, lam: Array, signs: Array) -> None:
    n = y.shape[1]
    x = np.empty(n, y.dtype)
    work = np.empty((4, 2 * n))
    for row in range(first, last):
        _programme(
            Row(y[row], lam[row], x, signs[row]), weights[row], Stretch(0, n, 0.0, 0.0), work
        )


@kernel
def _moreau(
    first: int, last: int, y: Array, lam: Array, nonconvexity: Array, x: Array, count: int
) -> None:
    """A task is one row, whose ``x`` is updated in place."""
    n = y.shape[1]
    data = np.empty(n, y.dtype)
    smoothed = np.empty(n, y.dtype)
    signs = np.empty(n, np.int8)
    whole = Stretch(0, n, 0.0, 0.0)
    work = np.empty((4, 0))
    for row in range(first, last):
        for _ in range(count):
            for i in range(n):
                data[i] = nonconvexity[row, 0] * x[row, i]
            work = _solve(Row(data, lam[row], smoothed, signs), whole, work)
            for i in range(n):
                data[i] = y[row, i] + (data[i] - smoothed[i])
            work = _solve(Row(data, lam[row], x[row], signs), whole, work)


@kernel
def _denoise(first: int, last: int, rows: Row, pieces: int) -> None:
    """A task is one piece of one row, from its seam to the next piece that has one."""
    work = np.empty((4, 0))
    for task in range(first, last):
        index, piece = divmod(task, pieces)
        row = Row(rows.y[index], rows.lam[index], rows.x[index], rows.signs[index])
        start = 0
        left = 0.0
        if piece:
            start, sign = _seam(row, piece)
            if not sign:
                continue  # The piece before runs on through this one.
            left = -sign * _at(row.lam, start - 1)
        stop = len(row.y)
        right = 0.0
        for later in range(piece + 1, pieces):
            seam, sign = _seam(row, later)
            if sign:
                stop = seam
                right = sign * _at(row.lam, seam - 1)
                row.signs[seam - 1] = sign
                break
        work = _solve(row, Stretch(start, stop, left, right), work)


@routine
def _at(lam: Array, i: int) -> float:
    return np.float64(lam[np.uint64(i if len(lam) > 1 else 0)])


@routine
def _weight(weights: Array, i: int) -> float:
    return np.float64(weights[np.uint64(i)]) if len(weights) else 1.0


@allocator
def _seam(row: Row, piece: int) -> tuple[int, int]:
    """A sample near the start of a piece that certainly follows a jump, and that jump's sign.

    A gentle slope shows its jumps only to a long probe. One that is twice as long is tried at half
    as many pieces, so that they all cost little.
    """
    start = piece * _PIECE
    seam, sign = _probe(row, start, start + _PROBE)
    if sign:
        return seam, sign
    power_of_two = piece & -piece
    return _probe(row, start, start + min(2 * power_of_two * _PROBE, _PIECE))


@allocator
def _probe(row: Row, start: int, stop: int) -> tuple[int, int]:
    """The minimiser rises with the forces on a stretch. So it lies between the solutions for the
    lowest and the highest forces, and jumps wherever these two do not overlap."""
    left = _at(row.lam, start - 1)
    right = _at(row.lam, stop - 1) if stop < len(row.y) else 0.0
    y = row.y[start:stop]
    lam = row.lam[start:stop] if len(row.lam) > 1 else row.lam
    low = np.empty_like(y)
    high = np.empty_like(y)
    signs = np.empty(len(y), np.int8)
    work = _solve(Row(y, lam, low, signs), Stretch(0, len(y), -left, -right), np.empty((4, 0)))
    _solve(Row(y, lam, high, signs), Stretch(0, len(y), left, right), work)
    for i in range(1, len(y)):
        if low[i] > high[i - 1] or high[i] < low[i - 1]:
            return start + i, 1 if low[i] > high[i - 1] else -1
    return start, 0


@allocator
def _solve(row: Row, stretch: Stretch, work: Array) -> Array:
    """Returns ``work``, grown if need be. Fresh pages would cost as much as the programme does."""
    rest = _search(row, stretch)
    if rest.start < rest.stop:
        if work.shape[1] < 2 * (rest.stop - rest.start):
            work = np.empty((4, 4 * (rest.stop - rest.start)))  # with room for a longer one
        _programme(row, row.y[:0], rest, work)
    return work


@routine
def _search(row: Row, stretch: Stretch) -> Stretch:
    """Fix segments from the left while the budget lasts. Return what is left to do.

    A segment that runs past ``k`` has a level within ``(Σy ± lam[k]) / length``. It ends once
    these intervals have no point in common, at the sample that set the bound that was crossed.
    """
    start = stretch.start
    stop = stretch.stop
    left = stretch.left
    budget = min(stop - start, _PIECE)
    while start < stop and budget >= 0:
        origin = np.float64(row.y[start])  # Sums relative to this are exact on constant data.
        total = left
        length = 0.0
        low, high = -np.inf, np.inf
        low_at = high_at = k = start
        while True:
            total += row.y[np.uint64(k)] - origin
            length += 1
            if k == stop - 1:
                below = above = (total + stretch.right) / length
                break
            inverse = 1 / length
            slack = _at(row.lam, k)
            below = (total - slack) * inverse
            above = (total + slack) * inverse
            if below > high or above < low:
                break
            # Selections rather than branches, which noisy data would mispredict.
            low_at = k if below >= low else low_at
            high_at = k if above <= high else high_at
            low = low if low > below else below
            high = high if high < above else above
            k += 1

        if below > high or above < low:
            up = below > high
            end = high_at if up else low_at
            level = high if up else low
            sign = 1 if up else -1
            row.signs[end] = sign
            left = -sign * _at(row.lam, end)
        else:
            end = k
            level = below
        row.x[start : end + 1] = origin + level
        budget += _LOOKS_PER_SAMPLE * (end + 1 - start) - (k - start)
        start = end + 1
    return Stretch(start, stop, left, stretch.right)


@routine
def _programme(row: Row, weights: Array, stretch: Stretch, work: Array) -> None:
    """Johnson's dynamic programme.

    The least cost of the samples up to ``i``, as a function of ``x[i]``, has a piecewise linear
    derivative. Its knots are kept in a deque, each with the change of slope there. Passing on to
    the next sample clips it to ``±lam``, which drops knots at both ends and adds one at each.

    Empty ``weights`` stand for ones. Samples that an infinite ``lam`` joins count as one.
    """
    knots, slopes, lows, highs = work[0], work[1], work[2], work[3]
    start = stretch.start
    n = stretch.stop - start
    origin = np.float64(row.y[start])
    # No dual variable exceeds this, and a lam far above it would only round the data away.
    cap = 2 * (abs(stretch.left) + abs(stretch.right))
    for i in range(start, stretch.stop):
        cap += 2 * _weight(weights, i) * abs(row.y[i] - origin)
    origin += 0 * cap  # The comparisons below would hide a NaN.
    head = tail = n  # The deque is knots[head:tail].
    below = above = -stretch.left  # The clipped derivative beyond the first and the last knot.
    weight = datum = 0.0
    for i in range(n):
        weight += _weight(weights, start + i)
        datum += _weight(weights, start + i) * (row.y[start + i] - origin)
        if i < n - 1 and _at(row.lam, start + i) == np.inf:
            lows[i], highs[i] = -np.inf, np.inf
            continue
        slack = min(_at(row.lam, start + i), cap) if i < n - 1 else -stretch.right

        low_slope = weight
        offset = below - datum
        while head < tail and low_slope * knots[head] + offset < -slack:
            low_slope += slopes[head]
            offset -= slopes[head] * knots[head]
            head += 1
        lows[i] = (-slack - offset) / low_slope
        if i == n - 1:
            break

        high_slope = weight
        offset = above - datum
        while head < tail and high_slope * knots[tail - 1] + offset > slack:
            tail -= 1
            high_slope -= slopes[tail]
            offset += slopes[tail] * knots[tail]
        highs[i] = (slack - offset) / high_slope

        head -= 1
        knots[head] = lows[i]
        slopes[head] = low_slope
        knots[tail] = highs[i]
        slopes[tail] = -high_slope
        tail += 1
        below, above = -slack, slack
        weight = datum = 0.0

    level = lows[n - 1]
    row.x[stretch.stop - 1] = origin + level
    for i in range(n - 2, -1, -1):
        if level > highs[i]:
            level = highs[i]
            row.signs[start + i] = 1
        elif level < lows[i]:
            level = lows[i]
            row.signs[start + i] = -1
        row.x[start + i] = origin + level
