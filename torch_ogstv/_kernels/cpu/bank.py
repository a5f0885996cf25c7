"""`portable.correlate`, straight from planes to planes.

With so few channels, PyTorch's convolution spends most of its time in copying the images to and
from a layout of its own.
"""

import math
from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from .jit import kernel, routine
from .launch import Array, flat, launch
from .registers import WIDTH
from .simd import scratch
from .vectors import Vector, filler, getter, loader, peek, store

_SIDE = 3
_BAND = 16  # rows in a task
_PRODUCTS_PER_WORK = 16

# The sums of four filters take half of the registers: 16 with AVX-512, and 8 with AVX2.
_TOGETHER = 4
_LANES = WIDTH * WIDTH // _TOGETHER

_load = loader(_LANES)
_get = getter(_LANES)
_full = filler(_LANES)


class _Shape(NamedTuple):
    inputs: int
    outputs: int
    height: int
    width: int
    bands: int
    sets: int  # of the filters that are applied together


def correlate(x: Tensor, filters: Tensor, replicate: bool) -> Tensor:
    batch, inputs, height, width = x.shape
    outputs = filters.shape[1]
    bands = math.ceil(height / _BAND)
    sets = math.ceil(outputs / _TOGETHER)
    shape = _Shape(inputs, outputs, height, width, bands, sets)
    out = x.new_empty(batch, outputs, height, width)
    work = filters.numel() * height * width // _PRODUCTS_PER_WORK
    arrays = (flat(tensor, x) for tensor in (x, _in_order_of_use(filters), out))
    launch(_correlate, batch * bands, work, shape, replicate, *arrays)
    return out


def _in_order_of_use(filters: Tensor) -> Tensor:
    """``(B, sets, row, input, column, _TOGETHER)``, with zeros to fill the last set."""
    taps = filters.movedim(1, -1).transpose(1, 2)
    whole = pad(taps, (0, -taps.shape[-1] % _TOGETHER))
    return whole.unflatten(-1, (-1, _TOGETHER)).movedim(-2, 1)


@kernel
def _correlate(
    first: int, last: int, shape: _Shape, replicate: bool, x: Array, taps: Array, out: Array
) -> None:
    """``ring`` holds the three latest rows of every input, with their margins."""
    ring = scratch(_SIDE * shape.inputs, shape.width + _LANES, x)
    area = shape.height * shape.width
    taps_in_set = _SIDE * shape.inputs * _SIDE * _TOGETHER
    for task in range(first, last):
        sample, band = divmod(task, shape.bands)
        image = x[sample * shape.inputs * area :]
        top = band * _BAND
        _read_row(ring, image, shape, top - 1, replicate)
        _read_row(ring, image, shape, top, replicate)
        for y in range(top, min(top + _BAND, shape.height)):
            _read_row(ring, image, shape, y + 1, replicate)
            for number in range(shape.sets):
                its_taps = taps[(sample * shape.sets + number) * taps_in_set :]
                channel = number * _TOGETHER
                row = (sample * shape.outputs + channel) * area + y * shape.width
                for column in range(0, shape.width, _LANES):
                    sums = _sums(ring, its_taps, shape.inputs, y, column)
                    for k in range(min(_TOGETHER, shape.outputs - channel)):
                        store(out, row + k * area + column, shape.width - column, sums[k])


@routine
def _read_row(ring: Array, image: Array, shape: _Shape, y: int, replicate: bool) -> None:
    nearest = min(max(y, 0), shape.height - 1)
    length = shape.width if replicate or y == nearest else 0
    for channel in range(shape.inputs):
        line = ring[(y + 1) % _SIDE * shape.inputs + channel]
        start = (channel * shape.height + nearest) * shape.width
        for i in range(0, shape.width, _LANES):
            store(line, 1 + i, _LANES, _load(image, start + i, length - i))
        if replicate:
            line[0] = line[1]
            line[shape.width + 1] = line[shape.width]


@routine
def _sums(
    ring: Array, taps: Array, inputs: int, y: int, column: int
) -> tuple[Vector, Vector, Vector, Vector]:
    a = b = c = d = _full(0, ring)
    pitch = ring.shape[1]
    tap = 0
    for down in range(_SIDE):
        at = (y + down) % _SIDE * inputs * pitch + column
        for _ in range(inputs):
            for across in range(_SIDE):
                values = _get(ring, at + across)
                a += values * peek(taps, tap)
                b += values * peek(taps, tap + 1)
                c += values * peek(taps, tap + 2)
                d += values * peek(taps, tap + 3)
                tap += _TOGETHER
            at += pitch
    return a, b, c, d
