"""`portable.correlate`, straight from planes to planes.

With so few channels, PyTorch's convolution spends most of its time in copying the images to and
from a layout of its own.
"""

import math
from typing import NamedTuple

from torch import Tensor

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
from .vectors import store

_SIDE = 3
_BAND = 16  # rows in a task
_PRODUCTS_PER_WORK = 16


class _Shape(NamedTuple):
    inputs: int
    outputs: int
    height: int
    width: int
    bands: int
    register_blocks: int  # of filters


def correlate(x: Tensor, filters: Tensor, replicate: bool) -> Tensor:
    batch, inputs, height, width = x.shape
    outputs = filters.shape[1]
    bands = math.ceil(height / _BAND)
    register_blocks = math.ceil(outputs / TOGETHER)
    shape = _Shape(inputs, outputs, height, width, bands, register_blocks)
    out = x.new_empty(batch, outputs, height, width)
    work = filters.numel() * height * width // _PRODUCTS_PER_WORK
    taps = in_register_blocks(filters.transpose(2, 3))  # in the order of use: row, input, column
    arrays = (flat(tensor, x) for tensor in (x, taps, out))
    launch(_correlate, batch * bands, work, shape, replicate, *arrays)
    return out


@kernel
def _correlate(
    first: int, last: int, shape: _Shape, replicate: bool, x: Array, taps: Array, out: Array
) -> None:
    """``ring`` holds the three latest rows of every input, with their margins."""
    ring = scratch(_SIDE * shape.inputs, shape.width + LANES, x)
    area = shape.height * shape.width
    taps_in_block = _SIDE * shape.inputs * _SIDE * TOGETHER
    for task in range(first, last):
        sample, band = divmod(task, shape.bands)
        image = x[sample * shape.inputs * area :]
        top = band * _BAND
        _read_row(ring, image, shape, top - 1, replicate)
        _read_row(ring, image, shape, top, replicate)
        for y in range(top, min(top + _BAND, shape.height)):
            _read_row(ring, image, shape, y + 1, replicate)
            for number in range(shape.register_blocks):
                its_taps = taps[(sample * shape.register_blocks + number) * taps_in_block :]
                channel = number * TOGETHER
                row = (sample * shape.outputs + channel) * area + y * shape.width
                for column in range(0, shape.width, LANES):
                    sums = _sums(ring, its_taps, shape.inputs, y, column)
                    for k in range(min(TOGETHER, shape.outputs - channel)):
                        store(out, row + k * area + column, shape.width - column, sums[k])


@routine
def _read_row(ring: Array, image: Array, shape: _Shape, y: int, replicate: bool) -> None:
    nearest = min(max(y, 0), shape.height - 1)
    length = shape.width if replicate or y == nearest else 0
    for channel in range(shape.inputs):
        line = ring[(y + 1) % _SIDE * shape.inputs + channel]
        start = (channel * shape.height + nearest) * shape.width
        for i in range(0, shape.width, LANES):
            store(line, 1 + i, LANES, load(image, start + i, length - i))
        if replicate:
            line[0] = line[1]
            line[shape.width + 1] = line[shape.width]


@routine
def _sums(ring: Array, taps: Array, inputs: int, y: int, column: int) -> RegisterBlock:
    sums = zeros(ring)
    pitch = ring.shape[1]
    tap = 0
    for down in range(_SIDE):
        at = (y + down) % _SIDE * inputs * pitch + column
        for _ in range(inputs):
            for across in range(_SIDE):
                sums = plus_products(sums, get(ring, at + across), taps, tap)
                tap += TOGETHER
            at += pitch
    return sums
