"""`span`, `measure` and `progress`.

A sample is cut into *parts*. A program sums over one, in float64 so that no square overflows, and
leaves its sums in memory, from where one program finishes the sample. A sample of one part takes
all the stages in one launch.
"""

import math
from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor, float64

from ..._terms import statistics
from ..._terms.fields import absent, empty
from ..._terms.normalisation import Normalisation
from ..portable.measure import empty_statistics
from .launch import BLOCK, Block, Integer, Pointer, blocks, launch
from .powers import octave, power_of_two, two_to

_PART = 32 * BLOCK  # values, unless that would make too many parts
_MOST_PARTS = BLOCK
_SIZES = ["channels", "depth", "height", "width", "parts"]

# The sums of a part: first those over its differences, then these for each channel.
_SQUARES, _CLIPPED, _ABOVE_ZERO, _OCTAVES = map(tl.constexpr, range(4))
_NUMBER, _SIZE_SUM, _SECOND_ABOVE_ZERO, _SECOND_OCTAVES, _SHARED = map(tl.constexpr, range(4, 9))
_LOW, _HIGH, _SUM, _SCATTER, _EACH = map(tl.constexpr, range(5))

_OUTLIER, _RULING = tl.constexpr(statistics.OUTLIER), tl.constexpr(statistics.RULING)
_MOST_OUTLIER_RATIO = tl.constexpr(statistics.MOST_OUTLIER_RATIO)
_NOISE_PER_MEAN = tl.constexpr(statistics.NOISE_PER_MEAN)
_NOISE_PER_TYPICAL = tl.constexpr(statistics.NOISE_PER_TYPICAL)
_INFINITY = tl.constexpr(math.inf)


def span(y: Tensor, centred: bool) -> tuple[Tensor, Tensor]:
    origin, reach = y.new_empty(*y.shape[:2], 1, 1, 1), y.new_empty(len(y))
    found = dict.fromkeys(statistics.Statistics._fields) | {"origin": origin, "reach": reach}
    _in_stages(_measure, y, ("SUM", "FINISH"), mask=None, AXES=0, CENTRED=centred, **found)
    return origin, reach


def measure(y: Tensor, mask: Tensor | None, axes: int, centred: bool) -> tuple[Tensor, ...]:
    found, mask = empty_statistics(y), None if mask is None else mask.expand_as(y)
    stages = ("SUM", "CLIP", "FINISH")
    _in_stages(_measure, y, stages, mask=mask, AXES=axes, CENTRED=centred, **found._asdict())
    return found


def progress(x: Tensor, earlier: Tensor) -> tuple[Tensor, ...]:
    return _watched(x, earlier, offset=None, scale=None, out=None)


def finish(x: Tensor, earlier: Tensor, exit: Normalisation) -> tuple[Tensor, ...]:
    out = empty(x)
    return out, *_watched(x, earlier, **exit._asdict(), out=out)


def ending(
    y: Tensor, x: Tensor | None, earlier: Tensor | None, exit: Normalisation | None
) -> tuple[Tensor, ...]:
    """The first three results of a whole run. Without ``earlier``, ``x`` has left its units."""
    if x is None or earlier is None or exit is None:
        return absent(y) if x is None else x, absent(y), absent(y)
    return finish(x, earlier, exit)


def _watched(x: Tensor, earlier: Tensor, **exit: Tensor | None) -> tuple[Tensor, ...]:
    found = {"move": x.new_empty(x.shape[0]), "deviation": x.new_empty(x.shape[0])}
    _in_stages(_progress, x, ("SUM", "FINISH"), earlier=earlier, **found, **exit)
    return tuple(found.values())


def measure_backward(
    d_deviation: Tensor | None,
    d_rms_difference: Tensor | None,
    y: Tensor,
    mean: Tensor,
    deviation: Tensor,
    rms_difference: Tensor,
    axes: int,
) -> Tensor:
    d_y = empty(y)
    launch(
        _measure_backward,
        len(y) * y.shape[1] * blocks(math.prod(y.shape[2:]), BLOCK),
        y=y,
        d_deviation=d_deviation,
        d_rms_difference=d_rms_difference,
        mean=mean,
        deviation=deviation,
        rms_difference=rms_difference,
        d_y=d_y,
        **dict(zip(_SIZES, y.shape[1:], strict=False)),
        AXES=axes,
        BLOCK=BLOCK,
    )
    return d_y


def _in_stages(kernel: Any, y: Tensor, stages: tuple[str, ...], **arguments: Any) -> None:
    batch, channels, *space = y.shape if y.ndim == 5 else (y.shape[0], 1, 1, 1, y.shape[1])
    volume = math.prod(space)
    parts = min(blocks(channels * volume, _PART), blocks(volume, BLOCK), _MOST_PARTS)
    sums = y.new_empty(batch, _SHARED.value + _EACH.value * channels, parts, dtype=float64)
    arguments |= dict(zip(_SIZES, (channels, *space, parts), strict=True))
    for chosen in [stages] if parts == 1 else [(stage,) for stage in stages]:
        flags = {stage: stage in chosen for stage in ("SUM", "CLIP", "FINISH")}
        programs = batch if flags["FINISH"] else batch * parts
        launch(kernel, programs, y=y, sums=sums, BLOCK=BLOCK, **flags, **arguments)


class _Part(NamedTuple):
    sample: Integer
    index: Integer
    parts: Integer
    sums: Pointer  # the sample's
    first: Integer  # the offset of the sample's values
    channels: Integer
    depth: Integer
    height: Integer
    width: Integer
    volume: Integer


@triton.jit
def _part(
    sums: Pointer,
    channels: Integer,
    depth: Integer,
    height: Integer,
    width: Integer,
    parts: Integer,
    FINISH: tl.constexpr,
) -> _Part:
    program = tl.program_id(0).to(tl.int64)
    sample = program if FINISH else program // parts
    volume = depth.to(tl.int64) * height * width
    own = sums + sample * (_SHARED + _EACH * channels) * parts
    first = sample * channels * volume
    index = 0 * program if FINISH else program % parts
    return _Part(sample, index, parts, own, first, channels, depth, height, width, volume)


@triton.jit
def _leave(part: _Part, row: Integer, value: Block) -> None:
    tl.store(part.sums + row * part.parts + part.index, value.to(tl.float64))


@triton.jit
def _gathered(part: _Part, row: Integer, rest: tl.constexpr, BLOCK: tl.constexpr) -> Block:
    index = tl.arange(0, BLOCK)
    return tl.load(part.sums + row * part.parts + index, index < part.parts, rest)


@triton.jit
def _total(part: _Part, row: Integer, BLOCK: tl.constexpr) -> Block:
    return tl.sum(_gathered(part, row, 0, BLOCK))


@triton.jit
def _typical(part: _Part, ABOVE_ZERO: tl.constexpr, BLOCK: tl.constexpr) -> Block:
    """`typical_size`, or zero. The sum of the octaves is the next row."""
    count = _total(part, ABOVE_ZERO, BLOCK)
    return tl.where(count > 0, two_to(_total(part, ABOVE_ZERO + 1, BLOCK) / count + 0.5), 0)


@triton.jit
def _along(part: _Part, place: Block, AXIS: tl.constexpr) -> tuple[Integer, Block, Block]:
    """The stride of an axis, counted from the last, and how many places lie behind and ahead."""
    if AXIS == 0:
        stride, n = 1 + 0 * part.volume, part.width
    elif AXIS == 1:
        stride, n = part.width.to(tl.int64), part.height
    else:
        stride, n = part.width.to(tl.int64) * part.height, part.depth
    behind = place // stride % n
    return stride, behind, tl.where(place < part.volume, n - 1 - behind, -1)


@triton.jit
def _seen(mask: Pointer, at: Block, live: Block) -> Block:
    if mask is not None:
        live &= tl.load(mask + at, live, 0) != 0
    return live


@triton.jit
def _sum_values(y: Pointer, part: _Part, MOMENTS: tl.constexpr, BLOCK: tl.constexpr) -> None:
    """The moments are about each channel's first value, so that an offset cancels nothing."""
    for channel in range(part.channels):
        plane = y + part.first + channel * part.volume
        pivot = tl.load(plane)
        low = pivot + tl.zeros([BLOCK], pivot.dtype)
        high = low
        sums = tl.zeros([BLOCK], tl.float64)
        squares = sums
        for start in range(part.index * BLOCK, part.volume, part.parts * BLOCK):
            place = start + tl.arange(0, BLOCK)
            value = tl.load(plane + place, place < part.volume, pivot)
            low = tl.minimum(low, value)
            high = tl.maximum(high, value)
            if MOMENTS:
                moved = value.to(tl.float64) - pivot
                sums += moved
                squares += moved * moved
        row = _SHARED + _EACH * channel
        _leave(part, row + _LOW, tl.min(low))
        _leave(part, row + _HIGH, tl.max(high))
        if MOMENTS:
            _leave(part, row + _SUM, tl.sum(sums))
            _leave(part, row + _SCATTER, tl.sum(squares))


@triton.jit
def _sum_differences(
    y: Pointer, mask: Pointer, part: _Part, limit: Block, AXES: tl.constexpr, BLOCK: tl.constexpr
) -> None:
    """With a ``limit``, it sums the squares that are clipped there, and nothing else."""
    squares = tl.zeros([BLOCK], tl.float64)
    size_sum = squares
    above_zero = tl.zeros([BLOCK], tl.int32)
    octaves, number, second_above_zero, second_octaves = (
        above_zero,
        above_zero,
        above_zero,
        above_zero,
    )
    for channel in range(part.channels):
        for start in range(part.index * BLOCK, part.volume, part.parts * BLOCK):
            place = start + tl.arange(0, BLOCK)
            at = part.first + channel * part.volume + place
            for axis in tl.static_range(AXES if AXES else 1):
                stride, _behind, ahead = _along(part, place, axis)
                if AXES:
                    middle = tl.load(y + at + stride, ahead > 0, 0)
                    first = middle - tl.load(y + at, ahead > 0, 0)
                    second = tl.load(y + at + 2 * stride, ahead > 1, 0) - middle - first
                    seen = _seen(mask, at + stride, _seen(mask, at, ahead > 0))
                    both_seen = _seen(mask, at + 2 * stride, seen & (ahead > 1))
                else:
                    first = tl.load(y + at, ahead >= 0, 0)
                    second = first
                    seen = _seen(mask, at, ahead >= 0)
                    both_seen = seen
                size = tl.abs(first).to(tl.float64)
                if limit is not None:
                    size = tl.where(size > limit, limit, size)
                squares += size * size
                if limit is None:
                    seen &= tl.abs(first) > 0
                    above_zero += seen.to(tl.int32)
                    octaves += tl.where(seen, octave(first), 0)
                    number += (both_seen & (second == second)).to(tl.int32)
                    both_seen &= tl.abs(second) > 0
                    size_sum += tl.where(both_seen, tl.abs(second), 0).to(tl.float64)
                    second_above_zero += both_seen.to(tl.int32)
                    second_octaves += tl.where(both_seen, octave(second), 0)
    if limit is None:
        _leave(part, _SQUARES, tl.sum(squares))
        _leave(part, _ABOVE_ZERO, tl.sum(above_zero.to(tl.float64)))
        _leave(part, _OCTAVES, tl.sum(octaves.to(tl.float64)))
        _leave(part, _NUMBER, tl.sum(number.to(tl.float64)))
        _leave(part, _SIZE_SUM, tl.sum(size_sum))
        _leave(part, _SECOND_ABOVE_ZERO, tl.sum(second_above_zero.to(tl.float64)))
        _leave(part, _SECOND_OCTAVES, tl.sum(second_octaves.to(tl.float64)))
    else:
        _leave(part, _CLIPPED, tl.sum(squares))


@triton.jit
def _extremes(part: _Part, channel: Integer, BLOCK: tl.constexpr) -> tuple[Block, Block]:
    row = _SHARED + _EACH * channel
    low = tl.min(_gathered(part, row + _LOW, _INFINITY, BLOCK))
    return low, tl.max(_gathered(part, row + _HIGH, -_INFINITY, BLOCK))


@triton.jit
def _may_have_outliers(part: _Part, typical: Block, BLOCK: tl.constexpr) -> Block:
    """Unless some difference is far beyond the limit, clipping changes too little to count."""
    widest = 0 * typical
    for channel in range(part.channels):
        low, high = _extremes(part, channel, BLOCK)
        widest = tl.maximum(widest, high - low)
    return widest > _RULING * _OUTLIER * typical


@triton.jit(do_not_specialize=_SIZES)
def _measure(
    y: Pointer,
    mask: Pointer,
    sums: Pointer,
    deviation: Pointer,
    rms_difference: Pointer,
    typical: Pointer,
    noise: Pointer,
    outlier_ratio: Pointer,
    origin: Pointer,
    reach: Pointer,
    mean: Pointer,
    channels: Integer,
    depth: Integer,
    height: Integer,
    width: Integer,
    parts: Integer,
    AXES: tl.constexpr,
    CENTRED: tl.constexpr,
    SUM: tl.constexpr,
    CLIP: tl.constexpr,
    FINISH: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """With no ``mean``, it finds the span alone."""
    part = _part(sums, channels, depth, height, width, parts, FINISH)
    if SUM:
        _sum_values(y, part, mean is not None, BLOCK)
        if mean is not None:
            _sum_differences(y, mask, part, None, AXES, BLOCK)
        tl.debug_barrier()
    if CLIP:
        usual = _typical(part, _ABOVE_ZERO, BLOCK)
        if _may_have_outliers(part, usual, BLOCK):
            _sum_differences(y, None, part, _OUTLIER * usual, AXES, BLOCK)
        else:
            _leave(part, _CLIPPED, _INFINITY + usual)
        tl.debug_barrier()
    if FINISH:
        furthest = tl.zeros([], tl.float64)
        scatter = furthest
        for channel in range(channels):
            plane = part.sample * channels + channel
            low, high = _extremes(part, channel, BLOCK)
            nearest = tl.minimum(tl.maximum(low, 0.0), high)
            nearest = tl.where((tl.abs(nearest) < _INFINITY) & CENTRED, nearest, 0.0)
            furthest = tl.maximum(furthest, tl.maximum(high - nearest, nearest - low))
            tl.store(origin + plane, nearest)
            if mean is not None:
                row = _SHARED + _EACH * channel
                moved = _total(part, row + _SUM, BLOCK) / part.volume
                scatter += _total(part, row + _SCATTER, BLOCK) / part.volume - moved * moved
                tl.store(mean + plane, moved + tl.load(y + plane * part.volume))
        tl.store(reach + part.sample, power_of_two(furthest))
        if mean is not None:
            tl.store(deviation + part.sample, tl.sqrt(tl.abs(scatter) / channels))
            squares = _total(part, _SQUARES, BLOCK)
            count = (AXES if AXES else 1) * channels * part.volume
            tl.store(rms_difference + part.sample, tl.sqrt(squares / count))
            tl.store(typical + part.sample, _typical(part, _ABOVE_ZERO, BLOCK))
            by_mean = _total(part, _SIZE_SUM, BLOCK) / tl.maximum(_total(part, _NUMBER, BLOCK), 1.0)
            by_typical = _NOISE_PER_TYPICAL * _typical(part, _SECOND_ABOVE_ZERO, BLOCK)
            tl.store(noise + part.sample, tl.minimum(_NOISE_PER_MEAN * by_mean, by_typical))
            clipped = _total(part, _CLIPPED, BLOCK)
            ratio = tl.sqrt(squares / clipped)
            rounded = power_of_two(tl.minimum(ratio, _MOST_OUTLIER_RATIO))
            rules = (ratio > _RULING) & (clipped > 0)
            tl.store(outlier_ratio + part.sample, tl.where(rules, rounded, 1.0))


@triton.jit(do_not_specialize=_SIZES)
def _progress(
    y: Pointer,
    earlier: Pointer,
    offset: Pointer,
    scale: Pointer,
    out: Pointer,
    sums: Pointer,
    move: Pointer,
    deviation: Pointer,
    channels: Integer,
    depth: Integer,
    height: Integer,
    width: Integer,
    parts: Integer,
    SUM: tl.constexpr,
    FINISH: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    part = _part(sums, channels, depth, height, width, parts, FINISH)
    size = channels * part.volume
    unit = 1 if scale is None else tl.load(scale + part.sample)
    if SUM:
        pivot = tl.load(y + part.first)
        changes = tl.zeros([BLOCK], tl.float64)
        total = changes
        squares = changes
        for start in range(part.index * BLOCK, size, parts * BLOCK):
            place = start + tl.arange(0, BLOCK)
            value = tl.load(y + part.first + place, place < size, pivot)
            change = value - tl.load(earlier + part.first + place, place < size, pivot)
            if out is not None:
                result = unit * value
                if offset is not None:
                    plane = part.sample * channels + place // part.volume
                    result += tl.load(offset + plane, place < size, 0)
                tl.store(out + part.first + place, result, place < size)
                change += 0 * result  # NaN, if that has overflowed
            changes += change.to(tl.float64) * change.to(tl.float64)
            moved = value.to(tl.float64) - pivot
            total += moved
            squares += moved * moved
        _leave(part, _SQUARES, tl.sum(changes))
        _leave(part, _SHARED + _SUM, tl.sum(total))
        _leave(part, _SHARED + _SCATTER, tl.sum(squares))
        tl.debug_barrier()
    if FINISH:
        mean = _total(part, _SHARED + _SUM, BLOCK) / size
        variance = _total(part, _SHARED + _SCATTER, BLOCK) / size - mean * mean
        tl.store(move + part.sample, unit * tl.sqrt(_total(part, _SQUARES, BLOCK) / size))
        tl.store(deviation + part.sample, unit * tl.sqrt(tl.abs(variance)))


@triton.jit(do_not_specialize=_SIZES[:-1])
def _measure_backward(
    y: Pointer,
    d_deviation: Pointer,
    d_rms_difference: Pointer,
    mean: Pointer,
    deviation: Pointer,
    rms_difference: Pointer,
    d_y: Pointer,
    channels: Integer,
    depth: Integer,
    height: Integer,
    width: Integer,
    AXES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """A program takes a block of places in one channel."""
    program = tl.program_id(0).to(tl.int64)
    volume = depth.to(tl.int64) * height * width
    plane = program // tl.cdiv(volume, BLOCK)
    place = program % tl.cdiv(volume, BLOCK) * BLOCK + tl.arange(0, BLOCK)
    sample = plane // channels
    part = _Part(
        sample, program, program, y, plane * volume, channels, depth, height, width, volume
    )
    at = y + part.first + place
    value = tl.load(at, place < volume, 0)
    grad = tl.zeros_like(value)
    if d_deviation is not None:
        size = tl.load(deviation + sample)
        slope = tl.load(d_deviation + sample) / (channels * volume)
        grad += tl.where(size > 0, (value - tl.load(mean + plane)) / size * slope, 0)
    if d_rms_difference is not None:
        pull = tl.zeros_like(value)
        for axis in tl.static_range(AXES):
            stride, behind, ahead = _along(part, place, axis)
            pull += value - tl.load(at + stride, ahead > 0, value)
            pull += value - tl.load(at - stride, (behind > 0) & (ahead >= 0), value)
        size = tl.load(rms_difference + sample)
        slope = tl.load(d_rms_difference + sample) / (AXES * channels * volume)
        grad += tl.where(size > 0, pull / size * slope, 0)
    tl.store(d_y + part.first + place, grad, place < volume)
