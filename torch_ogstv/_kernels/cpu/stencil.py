"""A `Stencil` in one pass over a field, a line at a time."""

import functools
import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..._terms.stencils import STENCILS, Stencil
from .jit import allocator, kernel, routine
from .launch import Array, flat, launch
from .registers import WIDTH, add_to, full, get, load, put
from .rows import Rows, aligned
from .vectors import peek, poke, store


class _Table(NamedTuple):
    """The columns of a `Stencil`."""

    output: Array
    source: Array
    axis: Array
    step: Array
    factor: Array


class _Shape(NamedTuple):
    outputs: int  # parts
    sources: int
    channels: int  # in a part
    space: tuple[int, ...]


class _Arrays(NamedTuple):
    scale: Array
    field: Array
    onto: Array
    out: Array


class Job(NamedTuple):
    """``out = onto + factor·scale·A field``."""

    table: _Table
    shape: _Shape
    factor: float
    arrays: _Arrays


def stencil(field: Tensor, onto: Tensor | None, scale: Tensor | None, name: str) -> Tensor:
    table = STENCILS[name]
    batch, channels, *space = field.shape
    out = field.new_empty(batch, channels // table.sources * table.outputs, *space)
    apply(table, field, 1.0, scale, onto, out)
    return out


def apply(
    table: Stencil,
    field: Tensor,
    factor: float,
    scale: Tensor | None,
    onto: Tensor | None,
    out: Tensor,
) -> None:
    """Carry out a `Job`."""
    job = job_of(table, field, factor, scale, onto, out)
    launch(_apply, len(out) * job.shape.channels * math.prod(out.shape[2:4]), out.numel(), job)


def job_of(
    table: Stencil,
    field: Tensor,
    factor: float,
    scale: Tensor | None,
    onto: Tensor | None,
    out: Tensor,
) -> Job:
    outputs, sources, columns = _columns(table)
    shape = _Shape(outputs, sources, field.shape[1] // sources, tuple(field.shape[2:]))
    arrays = _Arrays._make(flat(x, out) for x in (scale, field, onto, out))
    return Job(columns, shape, factor, arrays)


@functools.cache
def _columns(table: Stencil) -> tuple[int, int, _Table]:
    columns = _Table._make(np.array(column) for column in zip(*table.differences, strict=True))
    return table.outputs, table.sources, columns


@kernel
def _apply(first: int, last: int, job: Job) -> None:
    """A task is one line of one channel, in every part."""
    apply_to_lines(first, last, new_sums(job), job)


@allocator
def new_sums(job: Job) -> Rows:
    return aligned(1, job.shape.space[2] + WIDTH, WIDTH, job.arrays.out)


@routine
def apply_to_lines(first: int, last: int, sums: Rows, job: Job) -> None:
    table, shape, factor, arrays = job
    scale, field, onto, out = arrays
    depth, height, width = shape.space
    part = shape.channels * depth * height * width
    for task in range(first, last):
        sample, line = divmod(task, shape.channels * depth * height)
        place = divmod(line % (depth * height), height)
        for output in range(shape.outputs):
            at = (sample * shape.outputs + output) * part + line * width
            for i in range(0, width, WIDTH):
                put(sums, i, load(onto, at + i, width - i) if len(onto) else full(0, out))
            for k in range(len(table.output)):
                if table.output[k] == output:
                    here = (sample * shape.sources + table.source[k]) * part + line * width
                    weight = factor * table.factor[k] * (scale[sample] if len(scale) else 1)
                    _add(sums, weight, field, here, shape, place, table.axis[k], table.step[k])
            for i in range(0, width, WIDTH):
                store(out, at + i, width - i, get(sums, i))


@routine
def _add(
    sums: Rows,
    weight: float,
    field: Array,
    here: int,
    shape: _Shape,
    place: tuple[int, int],
    axis: int,
    step: int,
) -> None:
    """One difference, for the line that starts ``here``."""
    depth, height, width = shape.space
    z, y = place
    start, count = 0, width
    if axis == -3:
        offset = ((z + step) % depth - z) * height * width
    elif axis == -2:
        offset = ((y + step) % height - y) * width
    else:
        offset, start, count = step, int(step < 0), width - 1
        end = 0 if step < 0 else width - 1  # Its neighbour is at the other end of the line.
        change = peek(field, here + width - 1 - end) - peek(field, here + end)
        poke(sums, end, peek(sums, end) + weight * change)
    for i in range(start, start + count, WIDTH):
        n = start + count - i
        add_to(sums, i, weight * (load(field, here + i + offset, n) - load(field, here + i, n)))
