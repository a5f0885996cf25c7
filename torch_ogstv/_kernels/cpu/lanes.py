"""Rows laid side by side, so that a sweep along them is vector arithmetic.

Position ``i`` of lane ``k`` is at ``i·LANES + k``. A lane holds a whole row or, if rows are long,
one stretch of a row. The lanes are then *chained*: each recurrence runs once to learn what flows
from each lane into the next, and again with that inflow.
"""

from typing import NamedTuple

from .jit import routine
from .launch import Array
from .simd import LANES, full, load, transpose
from .vectors import Vector, store

_LONGEST = 1280  # Longer rows would not fit in a core's cache side by side.


class Lanes(NamedTuple):
    chained: bool
    length: int  # of a lane
    size: int  # of a window
    batch: int
    tasks: int


def make_lanes(batch: int, n: int, size: int) -> Lanes:
    """The layout depends on the length alone, so a row's result does not depend on the batch."""
    if n > max(_LONGEST, LANES * size):
        return Lanes(chained=True, length=-(-n // LANES), size=size, batch=batch, tasks=batch)
    return Lanes(chained=False, length=n, size=size, batch=batch, tasks=-(-batch // LANES))


@routine
def get(buffer: Array, i: int) -> Vector:
    return load(buffer, i * LANES, LANES)


@routine
def put(buffer: Array, i: int, value: Vector) -> None:
    store(buffer, i * LANES, LANES, value)


@routine
def _stretch(rows: Array, lanes: Lanes, task: int, lane: int, start: int) -> tuple[int, int]:
    """The offset in ``rows (B or 1, n)`` of a lane's samples from ``start``, and their count."""
    row = row_of(lanes, task, lane)
    column = start + lane * lanes.length * lanes.chained
    count = min(lanes.length - start, rows.shape[1] - column) if row < lanes.batch else 0
    return min(row, len(rows) - 1) * rows.shape[1] + column, max(count, 0)


@routine
def fetch(buffer: Array, rows: Array, lanes: Lanes, task: int, work: Array) -> None:
    """Copy a task's share of the rows into the lanes, with zeros past the end."""
    for start in range(0, lanes.length, LANES):
        for lane in range(LANES):
            at, count = _stretch(rows, lanes, task, lane, start)
            put(work, lane, load(rows, at, count))
        transpose(work)
        for i in range(min(LANES, lanes.length - start)):
            put(buffer, start + i, get(work, LANES + i))


@routine
def deliver(rows: Array, buffer: Array, lanes: Lanes, task: int, work: Array) -> None:
    """The inverse of `fetch`."""
    for start in range(0, lanes.length, LANES):
        for i in range(min(LANES, lanes.length - start)):
            put(work, i, get(buffer, start + i))
        transpose(work)
        for lane in range(LANES):
            at, count = _stretch(rows, lanes, task, lane, start)
            store(rows, at, count, get(work, LANES + lane))


@routine
def row_of(lanes: Lanes, task: int, lane: int) -> int:
    return task if lanes.chained else task * LANES + lane


@routine
def fetch_numbers(buffer: Array, numbers: Array, lanes: Lanes, task: int) -> None:
    """Give each lane the ``numbers (B, k)`` of its row."""
    for lane in range(LANES):
        row = numbers[min(row_of(lanes, task, lane), len(numbers) - 1)]
        for i in range(len(row)):
            buffer[i * LANES + lane] = row[i]


@routine
def add_numbers(numbers: Array, buffer: Array, lanes: Lanes, task: int) -> None:
    """The transpose of `fetch_numbers`."""
    for lane in range(LANES):
        if row_of(lanes, task, lane) < len(numbers):
            for i in range(numbers.shape[1]):
                numbers[row_of(lanes, task, lane), i] += buffer[i * LANES + lane]


@routine
def fill_rim(buffer: Array, lanes: Lanes) -> None:
    """Set the ``size - 1`` positions on either side of the samples, which start at ``size - 1``."""
    rim = lanes.size - 1
    length = lanes.length
    for i in range(rim):
        before = i * LANES
        after = (rim + length + i) * LANES
        store(buffer, before, LANES, full(0, buffer))
        store(buffer, after, LANES, full(0, buffer))
        if lanes.chained:
            store(buffer, before + 1, LANES - 1, get(buffer, length + i))
            store(buffer, after, LANES - 1, load(buffer, (rim + i) * LANES + 1, LANES - 1))


@routine
def window_sum(buffer: Array, i: int, weights: Array, size: int, flipped: bool) -> Vector:
    sums = full(0, buffer)
    for tap in range(size):
        sums += get(weights, size - 1 - tap if flipped else tap) * get(buffer, i + tap)
    return sums


@routine
def factorise(inverses: Array, compliance: Array, lanes: Lanes, work: Array) -> None:
    """The inverse pivots of ``diag(compliance) + DDᵀ``.

    The textbook pivot ``2 + w − 1/previous`` cancels on long flat runs, where ``w`` is tiny.
    Carrying ``excess = 1 − 1/pivot`` leaves only sums of positive numbers.
    """
    excess = full(1, inverses)
    if lanes.chained:
        # A lane maps the excess that enters it to (a·excess + b) / (c·excess + 1).
        a = full(1, inverses)
        b = c = full(0, inverses)
        for i in range(lanes.length):
            w = get(compliance, i)
            inverse = 1 / (1 + w + b)
            a += w * c
            a, b, c = a * inverse, (w + b) * inverse, (a + c) * inverse
        for slot, value in enumerate((a, b, c)):
            put(work, slot, value)
        entering = 1.0
        for lane in range(LANES):
            leaving = (work[lane] * entering + work[LANES + lane]) / (
                work[2 * LANES + lane] * entering + 1
            )
            work[lane] = entering
            entering = leaving
        excess = get(work, 0)
    for i in range(lanes.length):
        excess += get(compliance, i)
        inverse = 1 / (1 + excess)
        put(inverses, i, inverse)
        excess *= inverse


@routine
def substitute(z: Array, rhs: Array, inverses: Array, lanes: Lanes, work: Array) -> None:
    """Solve with the factors: down the lanes and up again, by the same recurrence."""
    carry = _inflow(rhs, inverses, lanes, work, False)
    for i in range(lanes.length):
        carry += get(rhs, i)
        put(z, i, carry)
        carry *= get(inverses, i)
    carry = _inflow(z, inverses, lanes, work, True)
    for i in range(lanes.length - 1, -1, -1):
        carry = (carry + get(z, i)) * get(inverses, i)
        put(z, i, carry)


@routine
def _inflow(source: Array, inverses: Array, lanes: Lanes, work: Array, backward: bool) -> Vector:
    """What enters each lane in the recurrence ``carry = (carry + source) · inverse``."""
    gain = full(1, source)
    carry = full(0, source)
    if not lanes.chained:
        return carry
    for step in range(lanes.length):
        i = lanes.length - 1 - step if backward else step
        gain *= get(inverses, i)
        carry = (carry + get(source, i)) * get(inverses, i)
    put(work, 0, carry)
    put(work, 1, gain)
    entering = 0.0
    for step in range(LANES):
        lane = LANES - 1 - step if backward else step
        leaving = work[lane] + work[LANES + lane] * entering
        work[lane] = entering
        entering = leaving
    return get(work, 0)
