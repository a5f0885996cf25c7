"""`survey` and `progress`, in a few passes over each sample."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..._terms.statistics import (
    MOST_OUTLIER_RATIO,
    NOISE_PER_MEAN,
    NOISE_PER_TYPICAL,
    OUTLIER,
    RULING,
)
from . import simd
from .bits import octave
from .jit import kernel, rolled_kernel, routine, subroutine
from .launch import Array, array, flat, launch
from .registers import WIDTH, full, load
from .vectors import head, if_negative, largest, magnitude, total


class _Field(NamedTuple):
    values: Array  # flat
    shape: tuple[int, ...]  # (C, Z, H, W)
    axes: int


class _Sums(NamedTuple):
    """Over the sizes of the differences of one order. Only ``squares`` counts a NaN."""

    number: float
    sizes: float
    squares: float  # of the sizes, clipped at some limit
    above_zero: float
    octaves: float  # of those


def survey(y: Tensor, mask: Tensor | None, axes: int) -> Tensor:
    seen = None if mask is None else y.masked_fill(mask == 0, math.nan)
    field, table = _Field(flat(y, y), tuple(y.shape[1:]), axes), y.new_empty(len(y), 5)
    launch(_survey, len(y), 2 * y.numel(), field, flat(seen, y), array(table))
    return table


def progress(x: Tensor, earlier: Tensor) -> tuple[Tensor, Tensor]:
    move, deviation = x.new_empty(len(x)), x.new_empty(len(x))
    fields = (flat(x, x), flat(earlier, x))
    launch(_progress, 2 * len(x), x.numel(), *fields, array(move), array(deviation))
    return move, deviation


@kernel
def _progress(
    first: int, last: int, x: Array, earlier: Array, move: Array, deviation: Array
) -> None:
    """A task is one of the two results of a sample."""
    size = len(x) // len(move)
    for task in range(first, last):
        sample, which = divmod(task, 2)
        start = sample * size
        values = x[start : start + size]
        if which == 0:
            move[sample] = _distance(values, earlier[start : start + size])
        else:
            scale = scale_of(values)
            deviation[sample] = scale * _deviation(_Field(values, (1, 1, 1, size), 1), 1 / scale)


@rolled_kernel
def _survey(first: int, last: int, field: _Field, seen: Array, table: Array) -> None:
    """A task is a sample. Its values are divided by ``scale``, so that no square overflows.

    With a mask, ``seen`` has NaN for what that hides.
    """
    size = field.shape[0] * field.shape[1] * field.shape[2] * field.shape[3]
    for sample in range(first, last):
        values = field.values[sample * size : (sample + 1) * size]
        one = _Field(values, field.shape, field.axes)
        scale = scale_of(values)
        shown = seen[sample * size : (sample + 1) * size] if len(seen) else values
        visible = _Field(shown, field.shape, field.axes)
        first_differences = seen_differences = _sums(one, 1 / scale, 1, math.inf)
        if len(seen):
            seen_differences = _sums(visible, 1 / scale, 1, math.inf)
        second_differences = _sums(visible, 1 / scale, 2, math.inf)
        typical = _typical(seen_differences)
        clipped = _sums(one, 1 / scale, 1, OUTLIER * typical)
        outlier_ratio = math.sqrt(first_differences.squares / clipped.squares)
        noise = min(
            NOISE_PER_MEAN * second_differences.sizes / second_differences.number,
            NOISE_PER_TYPICAL * _typical(second_differences),
        )

        table[sample, 0] = scale * _deviation(one, 1 / scale)
        table[sample, 1] = scale * math.sqrt(first_differences.squares / (field.axes * size))
        table[sample, 2] = scale * typical if seen_differences.above_zero else 0
        table[sample, 3] = scale * noise if second_differences.above_zero else 0
        table[sample, 4] = (
            np.exp2(np.rint(np.log2(min(outlier_ratio, MOST_OUTLIER_RATIO))))
            if outlier_ratio > RULING
            else 1
        )


@routine
def _typical(sums: _Sums) -> float:
    return 2.0 ** (sums.octaves / sums.above_zero + 0.5)


@routine
def scale_of(values: Array) -> float:
    """A power of two near the largest of them. Wide vectors hide the latency of the comparison."""
    most = simd.full(0, values)
    for i in range(0, len(values), simd.LANES):
        size = magnitude(simd.load(values, i, len(values) - i))
        most = if_negative(most - size, size, most)
    return power_of_two(float(largest(most)))


@routine
def power_of_two(size: float) -> float:
    return math.ldexp(1.0, min(max(math.frexp(size)[1], -120), 120))


@routine
def _distance(values: Array, others: Array) -> float:
    n = len(values)
    most = squares = full(0, values)
    for i in range(0, n, WIDTH):
        size = magnitude(load(values, i, n - i) - load(others, i, n - i))
        most = if_negative(most - size, size, most)
    scale = power_of_two(float(largest(most)))
    for i in range(0, n, WIDTH):
        change = (load(values, i, n - i) - load(others, i, n - i)) * (1 / scale)
        squares += change * change
    return scale * math.sqrt(total(squares) / n)


@routine
def _deviation(field: _Field, scale: float) -> float:
    values = field.values
    volume = len(values) // field.shape[0]
    squares = full(0, values)
    for start in range(0, len(values), volume):
        origin = values[start]
        sums = full(0, values)
        for i in range(0, volume, WIDTH):
            sums += head((load(values, start + i, volume - i) - origin) * scale, 0, volume - i)
        mean = total(sums) / volume
        for i in range(0, volume, WIDTH):
            centred = (load(values, start + i, volume - i) - origin) * scale - mean
            squares += head(centred * centred, 0, volume - i)
    return math.sqrt(total(squares) / len(values))


@subroutine
def _sums(field: _Field, scale: float, order: int, limit: float) -> _Sums:
    """Along an axis, the differences of each slab of the earlier axes are one contiguous run."""
    values = field.values
    count = sum_of_sizes = sum_of_squares = count_above_zero = sum_of_octaves = 0.0
    stride = 1
    for axis in range(3, 3 - field.axes, -1):
        slab = field.shape[axis] * stride
        run = slab - order * stride
        missing = sizes = squares = above_zero = octaves = full(0, values)
        for start in range(0, len(values), slab):
            for i in range(0, run, WIDTH):
                middle = load(values, start + i + stride, run - i)
                difference = middle - load(values, start + i, run - i)
                if order == 2:
                    difference = load(values, start + i + 2 * stride, run - i) - middle - difference
                size = magnitude(difference * scale)
                clipped = if_negative(limit - size, limit, size)
                sizes += if_negative(0 - size, size, 0)
                missing += if_negative(-1 - size, 0, 1)
                squares += clipped * clipped
                above_zero += if_negative(0 - size, 1, 0)
                octaves += if_negative(0 - size, octave(size), 0)
            count += max(run, 0)
        count -= total(missing)
        sum_of_sizes += total(sizes)
        sum_of_squares += total(squares)
        count_above_zero += total(above_zero)
        sum_of_octaves += total(octaves)
        stride = slab
    return _Sums(count, sum_of_sizes, sum_of_squares, count_above_zero, sum_of_octaves)
