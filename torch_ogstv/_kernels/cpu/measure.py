"""`span`, `measure` and `progress`, in a few passes over each sample."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..._terms.fields import empty
from ..._terms.normalisation import WIDEST_EXPONENT
from ..._terms.statistics import (
    MOST_OUTLIER_RATIO,
    NOISE_PER_MEAN,
    NOISE_PER_TYPICAL,
    OUTLIER,
    RULING,
)
from .. import portable
from ..portable.measure import empty_statistics
from . import simd
from .bits import octave
from .jit import kernel, rolled_kernel, routine, subroutine
from .launch import Array, array, flat, launch
from .registers import WIDTH, full, load
from .vectors import head, if_negative, largest, magnitude, store, total

_LARGEST_SAMPLE = 1 << 17  # Beyond this, PyTorch's reductions gain by sharing one between threads.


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


def span(y: Tensor, centred: bool) -> tuple[Tensor, ...]:
    if math.prod(y.shape[1:]) > _LARGEST_SAMPLE:
        return portable.span(y, centred)
    origin, reach = y.new_empty(*y.shape[:2], 1, 1, 1), y.new_empty(len(y))
    launch(_span, len(y), y.numel() // 4, flat(y, y), centred, flat(origin, y), flat(reach, y))
    return origin, reach


def measure(y: Tensor, mask: Tensor | None, axes: int, centred: bool) -> tuple[Tensor, ...]:
    seen = None if mask is None else y.masked_fill(mask == 0, math.nan)
    field, found = _Field(flat(y, y), tuple(y.shape[1:]), axes), empty_statistics(y)
    rows = tuple([flat(x, y) for x in found])
    launch(_measure, len(y), 2 * y.numel(), field, flat(seen, y), centred, rows)
    return found


def measure_backward(
    d_deviation: Tensor | None,
    d_rms_difference: Tensor | None,
    y: Tensor,
    mean: Tensor,
    deviation: Tensor,
    rms_difference: Tensor,
    axes: int,
) -> Tensor:
    d_y, field = empty(y), _Field(flat(y, y), tuple(y.shape[1:]), axes)
    rows = [flat(x, y) for x in (d_deviation, d_rms_difference, mean, deviation, rms_difference)]
    lines = y.numel() // y.shape[-1]
    launch(_measure_backward, lines, y.numel(), field, tuple(rows), flat(d_y, y))
    return d_y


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
            deviation[sample] = scale * math.sqrt(_scatter(values, 1 / scale)[1] / size)


@rolled_kernel
def _span(first: int, last: int, y: Array, centred: bool, origins: Array, reach: Array) -> None:
    size, channels = len(y) // len(reach), len(origins) // len(reach)
    for sample in range(first, last):
        own = origins[sample * channels : (sample + 1) * channels]
        reach[sample] = _reach(y[sample * size : (sample + 1) * size], centred, own)


@rolled_kernel
def _measure(
    first: int, last: int, field: _Field, seen: Array, centred: bool, rows: tuple[Array, ...]
) -> None:
    """A task is a sample. Its values are divided by ``scale``, so that no square overflows.

    With a mask, ``seen`` has NaN for what that hides.
    """
    deviation, rms_difference, typicals, noises, outlier_ratios, origins, reach, means = rows
    channels = field.shape[0]
    volume = field.shape[1] * field.shape[2] * field.shape[3]
    size, order = channels * volume, min(field.axes, 1)
    for sample in range(first, last):
        values = field.values[sample * size : (sample + 1) * size]
        one = _Field(values, field.shape, field.axes)
        reach[sample] = _reach(values, centred, origins[sample * channels :][:channels])
        scale = reach[sample] * 1.0
        squares = 0.0
        for channel in range(channels):
            mean, scatter = _scatter(values[channel * volume :][:volume], 1 / scale)
            means[sample * channels + channel] = mean
            squares += scatter
        deviation[sample] = scale * math.sqrt(squares / size)

        shown = seen[sample * size : (sample + 1) * size] if len(seen) else values
        visible = _Field(shown, field.shape, field.axes)
        differences = seen_differences = _sums(one, 1 / scale, order, math.inf)
        if len(seen):
            seen_differences = _sums(visible, 1 / scale, order, math.inf)
        typical = _typical(seen_differences)
        mean_square = differences.squares / (max(field.axes, 1) * size)
        rms_difference[sample] = scale * math.sqrt(mean_square)
        typicals[sample] = scale * typical if seen_differences.above_zero else 0

        second = _sums(visible, 1 / scale, 2 * order, math.inf)
        mean_size = second.sizes / second.number
        noise = min(NOISE_PER_MEAN * mean_size, NOISE_PER_TYPICAL * _typical(second))
        noises[sample] = scale * noise if second.above_zero else 0

        outlier_ratios[sample] = 1
        if RULING * OUTLIER * typical < 3:  # Or none is large enough.
            clipped = _sums(one, 1 / scale, order, OUTLIER * typical)
            ratio = min(math.sqrt(differences.squares / clipped.squares), MOST_OUTLIER_RATIO)
            if ratio > RULING:
                outlier_ratios[sample] = np.exp2(np.rint(np.log2(ratio)))


@rolled_kernel
def _measure_backward(
    first: int, last: int, field: _Field, rows: tuple[Array, ...], d_y: Array
) -> None:
    """A task is a line. Beyond a free boundary, a value is its own neighbour."""
    d_deviation, d_rms_difference, means, deviation, rms_difference = rows
    channels, depth, height, width = field.shape
    y, size = field.values, channels * depth * height * width
    for line in range(first, last):
        plane, row, slab = line // (depth * height), line % height, line // height % depth
        sample, start = plane // channels, line * width
        by_value, value_unit = _slope(d_deviation, deviation, sample, size)
        by_difference, unit = _slope(d_rms_difference, rms_difference, sample, field.axes * size)
        down = width * (field.axes > 1)
        deep = height * width * (field.axes > 2)
        offsets = (-down * (row > 0), down * (row < height - 1))
        slabs = (-deep * (slab > 0), deep * (slab < depth - 1))
        for i in range(0, width, WIDTH):
            at, n = start + i, width - i
            value = load(y, at, n)
            pull = head(value - load(y, at + 1, n - 1), 0, n - 1)
            for offset in offsets + slabs:
                pull += value - load(y, at + offset, n)
            if i:
                pull += value - load(y, at - 1, n)
            grad = (value - means[plane]) * value_unit * by_value + pull * unit * by_difference
            store(d_y, at, n, grad)
        for i in range(1, min(WIDTH, width)):  # The first vector had no left neighbours to load.
            d_y[start + i] += (y[start + i] - y[start + i - 1]) * unit * by_difference


@routine
def _slope(grad: Array, size: Array, sample: int, count: int) -> tuple[float, float]:
    """The two factors of the gradient through an RMS, whose product could underflow."""
    if len(grad) == 0 or not size[sample] > 0:
        return 0.0, 0.0
    return grad[sample] / count, 1.0 / size[sample]


@subroutine
def _reach(values: Array, centred: bool, origins: Array) -> float:
    """The scale of the span. It fills in the origin of each channel."""
    volume, reach = len(values) // len(origins), 0.0
    for channel in range(len(origins)):
        start = channel * volume
        low = high = full(values[start], values)
        for i in range(0, volume, WIDTH):
            value = head(load(values, start + i, volume - i), values[start], volume - i)
            low = if_negative(value - low, value, low)
            high = if_negative(high - value, value, high)
        least, most = -largest(0 - low), largest(high)
        origin = min(max(least, 0), most)
        origins[channel] = origin if centred and math.isfinite(origin) else 0
        reach = max(reach, most - origins[channel], origins[channel] - least)
    return power_of_two(reach)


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
    if not size > 0:
        return 1.0
    exponent = math.frexp(min(size, 1e300) * math.sqrt(2))[1] - 1
    return math.ldexp(1.0, min(max(exponent, -WIDEST_EXPONENT), WIDEST_EXPONENT))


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
def _scatter(values: Array, scale: float) -> tuple[float, float]:
    """The mean, and the sum of the squared distances from it once they are times ``scale``."""
    n, origin = len(values), values[0]
    sums = squares = full(0, values)
    for i in range(0, n, WIDTH):
        sums += head((load(values, i, n - i) - origin) * scale, 0, n - i)
    mean = total(sums) / n
    for i in range(0, n, WIDTH):
        centred = (load(values, i, n - i) - origin) * scale - mean
        squares += head(centred * centred, 0, n - i)
    return origin + mean / scale, total(squares) * 1.0


@subroutine
def _sums(field: _Field, scale: float, order: int, limit: float) -> _Sums:
    """Along an axis, the differences of each slab of the earlier axes are one contiguous run."""
    values = field.values
    count = sum_of_sizes = sum_of_squares = count_above_zero = sum_of_octaves = 0.0
    stride = 1
    for axis in range(3, 3 - max(field.axes, 1), -1):
        slab = field.shape[axis] * stride
        run = slab - order * stride
        missing = sizes = squares = above_zero = octaves = full(0, values)
        for start in range(0, len(values), slab):
            for i in range(0, run, WIDTH):
                middle = difference = load(values, start + i + min(order, 1) * stride, run - i)
                if order:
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
