"""`portable.mix`, in one pass over the images."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import portable
from .elementary import log, sigmoid
from .jit import kernel, routine
from .launch import Array, flat, launch
from .register_blocks import (
    LANES,
    TOGETHER,
    RegisterBlock,
    get,
    in_register_blocks,
    load,
    plus_products,
    zeros,
)
from .simd import scratch
from .vectors import peek, put, store

_STRETCH = 512  # pixels in a task


class _Shape(NamedTuple):
    inputs: int
    outputs: int
    area: int
    stretches: int
    register_blocks: int


class _Terms(NamedTuple):
    """Absent arrays are empty, and absent numbers are zero."""

    weights: Array
    bias: Array
    onto: Array
    floor: float
    top: float


def mix(
    x: Tensor,
    weights: Tensor,
    bias: Tensor | None,
    onto: Tensor | None,
    floor: float | None,
    top: float | None,
) -> Tensor:
    if x.dtype != torch.float32:  # The series are no more precise.
        return portable.mix(x, weights, bias, onto, floor, top).contiguous()
    batch, inputs, height, width = x.shape
    outputs = weights.shape[1]
    area = height * width
    stretches = math.ceil(area / _STRETCH)
    shape = _Shape(inputs, outputs, area, stretches, math.ceil(outputs / TOGETHER))
    terms = _Terms(
        weights=flat(in_register_blocks(weights), x),
        bias=flat(bias, x),
        onto=flat(onto, x),
        floor=floor or 0.0,
        top=top or 0.0,
    )
    out = x.new_empty(batch, outputs, height, width)
    launch(_mix, batch * stretches, x.numel() + out.numel(), shape, terms, flat(x, x), flat(out, x))
    return out


@kernel
def _mix(first: int, last: int, shape: _Shape, terms: _Terms, x: Array, out: Array) -> None:
    lines = scratch(shape.inputs, _STRETCH, x)
    for task in range(first, last):
        sample, stretch = divmod(task, shape.stretches)
        start = stretch * _STRETCH
        length = min(_STRETCH, shape.area - start)
        for channel in range(shape.inputs):
            source = (sample * shape.inputs + channel) * shape.area + start
            _read(lines[channel], x, source, length, terms.floor)
        for register_block in range(shape.register_blocks):
            weights = terms.weights[
                (sample * shape.register_blocks + register_block) * shape.inputs * TOGETHER :
            ]
            channel = register_block * TOGETHER
            for i in range(0, length, LANES):
                sums = _sums(lines, weights, i)
                for k in range(min(TOGETHER, shape.outputs - channel)):
                    plane = sample * shape.outputs + channel + k
                    at = plane * shape.area + start + i
                    values = sums[k]
                    if len(terms.bias):
                        values += peek(terms.bias, plane)
                    if len(terms.onto):
                        values += load(terms.onto, at, length - i)
                    if terms.top:
                        values = terms.top * sigmoid(values)
                    store(out, at, length - i, values)


@routine
def _read(line: Array, x: Array, start: int, length: int, floor: float) -> None:
    for i in range(0, length, LANES):
        values = load(x, start + i, length - i)
        put(line, i, log(floor + values * values) if floor else values)


@routine
def _sums(lines: Array, weights: Array, at: int) -> RegisterBlock:
    inputs, pitch = lines.shape
    sums = zeros(lines)
    for channel in range(inputs):
        sums = plus_products(sums, get(lines, channel * pitch + at), weights, channel * TOGETHER)
    return sums
