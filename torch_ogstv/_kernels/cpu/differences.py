"""``D`` and its transpose, each in one pass. A task is a line of one channel of the image."""

from typing import NamedTuple

from torch import Tensor

from .jit import routine, streaming
from .launch import Array, flat, launch
from .registers import WIDTH, load
from .vectors import Vector, head, peek, store


class _Job(NamedTuple):
    """``out = onto + factor·A field``. ``out`` may be ``onto``."""

    shape: tuple[int, ...]  # the image's (C, Z, H, W)
    axes: int
    factor: float
    field: Array
    onto: Array
    out: Array


def differenced(
    x: Tensor, axes: int, factor: float, onto: Tensor | None, out: Tensor | None = None
) -> Tensor:
    out = x.new_empty(len(x), axes * x.shape[1], *x.shape[2:]) if out is None else out
    job = _Job(tuple(x.shape[1:]), axes, factor, flat(x, x), flat(onto, x), flat(out, x))
    launch(_differences, x.numel() // x.shape[-1], out.numel(), job)
    return out


def transposed(v: Tensor, factor: float, onto: Tensor | None, out: Tensor) -> None:
    axes = v.shape[1] // out.shape[1]
    job = _Job(tuple(out.shape[1:]), axes, factor, flat(v, v), flat(onto, v), flat(out, v))
    launch(_transposed, out.numel() // out.shape[-1], out.numel(), job)


@routine
def right(field: Array, start: int, i: int, n: int) -> Vector:
    """The values after those from ``i`` on, around a line of ``n``."""
    return head(load(field, start + i + 1, n - i - 1), peek(field, start), n - i - 1)


@routine
def _locate(job: _Job, task: int, step: int) -> tuple[int, int, int, int]:
    """The line's start in the last part, the parts' pitch, and a ``step`` down and one deeper."""
    channels, depth, height, n = job.shape
    lines = channels * depth * height
    y, z = task % height, task // height % depth
    last = (task + (task // lines + 1) * (job.axes - 1) * lines) * n
    down, deeper = (y + step) % height - y, (z + step) % depth - z
    return last, lines * n, down * n, deeper * height * n


@routine
def _store(job: _Job, at: int, count: int, value: Vector) -> None:
    value = job.factor * value
    store(job.out, at, count, value + load(job.onto, at, count) if len(job.onto) else value)


@streaming
def _differences(first: int, last: int, job: _Job) -> None:
    x, n = job.field, job.shape[3]
    for task in range(first, last):
        across, pitch, down, deeper = _locate(job, task, 1)
        for i in range(0, n, WIDTH):
            at = task * n + i
            value = load(x, at, n - i)
            _store(job, across + i, n - i, right(x, task * n, i, n) - value)
            if job.axes > 1:
                _store(job, across - pitch + i, n - i, load(x, at + down, n - i) - value)
            if job.axes > 2:
                _store(job, across - 2 * pitch + i, n - i, load(x, at + deeper, n - i) - value)


@streaming
def _transposed(first: int, last: int, job: _Job) -> None:
    n = job.shape[3]
    for task in range(first, last):
        across, pitch, up, back = _locate(job, task, -1)
        _store(job, task * n, 1, _sum(job, across, 1, n - 1, (pitch, up, back)))
        for i in range(1, n, WIDTH):
            _store(job, task * n + i, n - i, _sum(job, across + i, n - i, -1, (pitch, up, back)))


@routine
def _sum(job: _Job, at: int, count: int, left: int, offsets: tuple[int, int, int]) -> Vector:
    v, (pitch, up, back) = job.field, offsets
    value = load(v, at + left, count) - load(v, at, count)
    if job.axes > 1:
        value += load(v, at - pitch + up, count) - load(v, at - pitch, count)
    if job.axes > 2:
        value += load(v, at - 2 * pitch + back, count) - load(v, at - 2 * pitch, count)
    return value
