"""`portable.enter` and `portable.finish`, each in one pass. A task is a chunk of one channel."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..._terms.fields import empty
from ..._terms.normalisation import Normalisation
from .jit import rolled_kernel, routine
from .launch import Array, flat, launch
from .registers import WIDTH, full, load
from .vectors import head, store, total

_CHUNK = 1 << 13  # values


class _Planes(NamedTuple):
    """The channels of all the samples, with their `Normalisation`."""

    channels: int
    volume: int
    chunks: int  # in a channel
    offset: Array
    scale: Array

    @staticmethod
    def of(x: Tensor, units: Normalisation | None) -> "_Planes":
        volume, rows = math.prod(x.shape[2:]), (flat(row, x) for row in units or (None, None))
        return _Planes(x.shape[1], volume, math.ceil(volume / _CHUNK), *rows)


def enter(y: Tensor, entry: Normalisation | None, factor: Tensor | None = None) -> Tensor:
    if entry is None and factor is None:
        return y.contiguous()
    out, planes = empty(y), _Planes.of(y, entry)
    tasks = y.shape[0] * planes.channels * planes.chunks
    launch(_enter, tasks, y.numel(), planes, flat(y, y), flat(factor, y), flat(out, y))
    return out


def finish(x: Tensor, earlier: Tensor, exit: Normalisation) -> tuple[Tensor, ...]:
    out, planes, batch = empty(x), _Planes.of(x, exit), x.shape[0]
    sums = np.empty((batch, planes.channels * planes.chunks, 3))
    fields = (flat(field, x) for field in (x, earlier, out))
    launch(_finish, sums.size // 3, x.numel(), planes, *fields, sums.ravel())
    move, deviation = x.new_empty(batch), x.new_empty(batch)
    launch(_summarise, batch, sums.size, planes, sums, flat(move, x), flat(deviation, x))
    return out, move, deviation


@routine
def _locate(planes: _Planes, task: int) -> tuple[int, int, int, float, float]:
    """A task's sample, its first place and how many it has, and its offset and scale."""
    plane, chunk = divmod(task, planes.chunks)
    sample, start = plane // planes.channels, chunk * _CHUNK
    offset = planes.offset[plane] if len(planes.offset) else 0.0
    scale = planes.scale[sample] if len(planes.scale) else 1.0
    return sample, plane * planes.volume + start, min(planes.volume - start, _CHUNK), offset, scale


@rolled_kernel
def _enter(first: int, last: int, planes: _Planes, y: Array, factors: Array, out: Array) -> None:
    for task in range(first, last):
        sample, start, n, offset, scale = _locate(planes, task)
        factor = factors[sample] if len(factors) else 1.0
        for i in range(0, n, WIDTH):
            normalised = (load(y, start + i, n - i) - offset) * (1 / scale)
            store(out, start + i, n - i, factor * normalised)


@rolled_kernel
def _finish(
    first: int, last: int, planes: _Planes, x: Array, earlier: Array, out: Array, sums: Array
) -> None:
    """The moments are about the sample's first value. Being normalised, no square overflows."""
    for task in range(first, last):
        sample, start, n, offset, scale = _locate(planes, task)
        pivot = x[sample * planes.channels * planes.volume]
        changes = values = squares = full(0, x)
        for i in range(0, n, WIDTH):
            value = load(x, start + i, n - i)
            result = offset + scale * value
            store(out, start + i, n - i, result)
            change = value - load(earlier, start + i, n - i) + 0 * result
            moved = head(value - pivot, 0, n - i)
            changes += change * change
            values += moved
            squares += moved * moved
        sums[3 * task] = total(changes)
        sums[3 * task + 1] = total(values)
        sums[3 * task + 2] = total(squares)


@rolled_kernel
def _summarise(
    first: int, last: int, planes: _Planes, sums: Array, move: Array, deviation: Array
) -> None:
    """A task is a sample."""
    size = planes.channels * planes.volume
    for sample in range(first, last):
        changes = mean = squares = 0.0
        for task in range(sums.shape[1]):
            changes += sums[sample, task, 0] / size
            mean += sums[sample, task, 1] / size
            squares += sums[sample, task, 2] / size
        move[sample] = planes.scale[sample] * math.sqrt(changes)
        deviation[sample] = planes.scale[sample] * math.sqrt(abs(squares - mean * mean))
