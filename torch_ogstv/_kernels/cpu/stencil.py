"""A `Stencil` in one pass over a field, a line at a time."""

import functools
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..._terms.stencils import STENCILS, Stencil
from .jit import routine, streaming
from .launch import Array, flat, launch
from .registers import WIDTH, full, load
from .vectors import Vector, peek, poke, store

_MOST_TERMS = 3  # differences that add up to one output


class _Table(NamedTuple):
    """The columns of a `Stencil`, in the order of its outputs."""

    starts: Array  # the first row of each output, and the end
    source: Array
    axis: Array
    step: Array
    factor: Array


class _Shape(NamedTuple):
    outputs: int  # parts
    sources: int
    channels: int  # in a part
    space: tuple[int, ...]


class Job(NamedTuple):
    """``out = onto + factor·scale·A field``. ``out`` may be ``onto``."""

    table: _Table
    shape: _Shape
    factor: float
    scale: Array
    field: Array
    onto: Array
    out: Array


class _Term(NamedTuple):
    """One difference, for one line."""

    weight: float
    here: int  # where the line starts
    there: int  # and its neighbour
    shift: int  # along the line


def stencil(field: Tensor, onto: Tensor | None, scale: Tensor | None, name: str) -> Tensor:
    table = STENCILS[name]
    batch, channels, *space = field.shape
    out = field.new_empty(batch, channels // table.sources * table.outputs, *space)
    apply(job_of(table, field, 1.0, scale, onto, out))
    return out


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
    return Job(columns, shape, factor, *[flat(x, out) for x in (scale, field, onto, out)])


def apply(job: Job) -> None:
    launch(_apply, len(job.out) // (job.shape.outputs * job.shape.space[2]), len(job.out), job)


@functools.cache
def _columns(table: Stencil) -> tuple[int, int, _Table]:
    output, *columns = map(np.array, zip(*sorted(table.differences), strict=True))
    starts = np.searchsorted(output, range(table.outputs + 1))
    assert np.diff(starts).max() <= _MOST_TERMS
    return table.outputs, table.sources, _Table(starts, *columns)


@streaming
def _apply(first: int, last: int, job: Job) -> None:
    for task in range(first, last):
        apply_to_line(job, task)


@routine
def apply_to_line(job: Job, task: int) -> None:
    """Of one channel, in every part."""
    depth, height, width = job.shape.space
    lines = job.shape.channels * depth * height
    sample, line = divmod(task, lines)
    for output in range(job.shape.outputs):
        first, stop = job.table.starts[output], job.table.starts[output + 1]
        terms = (
            _term(job, sample, line, first),
            _term(job, sample, line, min(first + 1, stop - 1)),
            _term(job, sample, line, stop - 1),
        )
        at = ((sample * job.shape.outputs + output) * lines + line) * width
        whole = 1 + max(width - 2, 0) // WIDTH * WIDTH
        for i in range(1, whole, WIDTH):
            store(job.out, at + i, WIDTH, _sum(job, terms, stop - first, at, i, WIDTH))
        rest = width - 1 - whole
        store(job.out, at + whole, rest, _sum(job, terms, stop - first, at, whole, rest))
        for i in range(0, width, max(width - 1, 1)):  # The ends are each other's neighbours.
            value = peek(job.onto, at + i) if len(job.onto) else 0.0
            for k in range(stop - first):
                weight, here, there, shift = terms[k]
                beyond = i + shift
                beyond += width if beyond < 0 else -width if beyond == width else 0
                value += weight * (peek(job.field, there + beyond) - peek(job.field, here + i))
            poke(job.out, at + i, value)


@routine
def _term(job: Job, sample: int, line: int, row: int) -> _Term:
    depth, height, width = job.shape.space
    axis, step = job.table.axis[row], job.table.step[row]
    part = sample * job.shape.sources + job.table.source[row]
    here = (part * job.shape.channels * depth * height + line) * width
    weight = job.factor * job.table.factor[row] * (job.scale[sample] if len(job.scale) else 1)
    if axis == -1:
        return _Term(weight, here, here, step)
    stride, size = (1, height) if axis == -2 else (height, depth)
    place = line // stride % size
    return _Term(weight, here, here + ((place + step) % size - place) * stride * width, 0)


@routine
def _sum(job: Job, terms: tuple[_Term, ...], count: int, at: int, i: int, n: int) -> Vector:
    value = load(job.onto, at + i, n) if len(job.onto) else full(0, job.out)
    value += _difference(job.field, terms[0], i, n)
    if count > 1:
        value += _difference(job.field, terms[1], i, n)
    if count > 2:
        value += _difference(job.field, terms[2], i, n)
    return value


@routine
def _difference(field: Array, term: _Term, i: int, n: int) -> Vector:
    beyond = load(field, term.there + term.shift + i, n)
    return term.weight * (beyond - load(field, term.here + i, n))
