"""Many steps of `portable.fista` in one pass over the image.

A step reaches one row up and one down. So as each row comes in, the row above it can take its
first step, the one above that its second, and so on: the steps move down the image as a front,
over a ring of rows that stays in cache.
"""

from typing import NamedTuple

from ..portable.fista import STEP
from .jit import inline, kernel, routine
from .launch import Array
from .simd import (
    LANES,
    Vector,
    flush_denormals,
    full,
    head,
    if_negative,
    load,
    rsqrt,
    scratch,
    store,
)

# The lines that a row of the ring holds for each channel. p and q have one for each axis.
_Y = 0
_P = 1
_Q = 3
_LINES = 5


class Front(NamedTuple):
    channels: int
    height: int
    width: int
    bands: int  # in one image; each also works on the rows around it that the steps reach
    isotropic: bool
    circular: bool
    tiny: float


class Arrays(NamedTuple):
    y: Array
    p: Array
    q: Array
    p_out: Array
    q_out: Array
    strength: Array
    profile: Array
    momenta: Array


@kernel
def ascend(first: int, last: int, front: Front, arrays: Arrays) -> None:
    """A task is one band of one image. A row of the ring holds `_LINES` lines for each channel."""
    flushed = flush_denormals(True)
    steps = len(arrays.momenta)
    height = front.height
    pitch = (front.width // LANES + 2) * LANES
    ring = scratch(steps + 2, _LINES * front.channels * pitch, arrays.y)
    images = scratch(2 * steps, front.channels * pitch, arrays.y)  # two rows of x for each step
    for task in range(first, last):
        sample, band = divmod(task, front.bands)
        top = height * band // front.bands
        bottom = height * (band + 1) // front.bands
        start = top - steps if front.circular else max(top - steps, 0)
        ring[:] = images[:] = 0
        for lead in range(start, bottom + steps):
            slot = (lead - start) % len(ring)
            if front.circular or lead < height:
                _exchange(ring[slot], front, arrays, sample, lead % height, pitch, True)
            for step in range(steps):
                row = lead - step
                above = (slot or len(ring)) - 1
                if row >= max(start, top - steps + step) and (front.circular or row <= height):
                    x = images[2 * step + (row & 1)]
                    x_above = images[2 * step + 1 - (row & 1)]
                    _image(x, ring[slot], ring[above], front, pitch)
                    if row > start:
                        _step(ring[above], x_above, x, front, arrays, sample, row - 1, step, pitch)
                slot = above
            if lead - steps >= top:
                _exchange(ring[slot], front, arrays, sample, lead - steps, pitch, False)
    flush_denormals(flushed)


@routine
def _exchange(
    lines: Array, front: Front, arrays: Arrays, sample: int, row: int, pitch: int, inward: bool
) -> None:
    """Copy a row into the ring, or its results out."""
    channels = front.channels
    width = front.width
    plane = front.height * width
    for channel in range(channels):
        at = (sample * channels + channel) * plane + row * width
        for i in range(0, width if inward else 0, LANES):
            store(
                lines, (_LINES * channel + _Y) * pitch + i, LANES, load(arrays.y, at + i, width - i)
            )
        for axis in range(2):
            at = ((2 * sample + axis) * channels + channel) * plane + row * width
            p = (_LINES * channel + _P + axis) * pitch
            q = (_LINES * channel + _Q + axis) * pitch
            for i in range(0, width, LANES):
                if inward:
                    store(lines, p + i, LANES, load(arrays.p, at + i, width - i))
                    store(lines, q + i, LANES, load(arrays.q, at + i, width - i))
                else:
                    store(arrays.p_out, at + i, width - i, load(lines, p + i, LANES))
                    store(arrays.q_out, at + i, width - i, load(lines, q + i, LANES))


@inline
def _image(x: Array, lines: Array, above: Array, front: Front, pitch: int) -> None:
    """``STEP·(y − Dᵀq)`` in one row, with its first value repeated after its last."""
    for channel in range(front.channels):
        y = (_LINES * channel + _Y) * pitch
        down = (_LINES * channel + _Q) * pitch
        across = down + pitch
        lines[across - 1] = lines[across + front.width - 1]
        for i in range(0, front.width, LANES):
            value = load(lines, y + i, LANES) + load(lines, down + i, LANES)
            value -= load(above, down + i, LANES)
            value += load(lines, across + i, LANES) - load(lines, across + i - 1, LANES)
            store(x, channel * pitch + i, LANES, STEP * value)
        x[channel * pitch + front.width] = x[channel * pitch]


@inline
def _step(
    lines: Array,
    x: Array,
    below: Array,
    front: Front,
    arrays: Arrays,
    sample: int,
    row: int,
    step: int,
    pitch: int,
) -> None:
    width = front.width
    beta = arrays.momenta[step]
    strength = arrays.strength[sample]
    downs = width if front.circular or row < front.height - 1 else 0
    acrosses = width if front.circular else width - 1
    profile_at = (sample * front.height + row % front.height) * width if len(arrays.profile) else 0
    for i in range(0, width, LANES):
        down_energy = across_energy = full(front.tiny, x)
        for channel in range(front.channels):
            here = load(x, channel * pitch + i, LANES)
            q = (_LINES * channel + _Q) * pitch + i
            down = load(lines, q, LANES) + load(below, channel * pitch + i, LANES) - here
            across = load(lines, q + pitch, LANES) + load(x, channel * pitch + i + 1, LANES) - here
            down = head(down, 0, downs - i)
            across = head(across, 0, acrosses - i)
            store(lines, q, LANES, down)
            store(lines, q + pitch, LANES, across)
            down_energy += down * down
            across_energy += across * across
        radius = full(strength, x)
        if len(arrays.profile):
            radius *= load(arrays.profile, profile_at + i, width - i)
        if front.isotropic:
            down_gain = across_gain = radius * rsqrt(down_energy + across_energy)
        else:
            down_gain = radius * rsqrt(down_energy)
            across_gain = radius * rsqrt(across_energy)
        for channel in range(front.channels):
            p = (_LINES * channel + _P) * pitch + i
            _project(lines, p, (_Q - _P) * pitch, down_gain, beta)
            _project(lines, p + pitch, (_Q - _P) * pitch, across_gain, beta)


@inline
def _project(lines: Array, p: int, to_q: int, gain: Vector, beta: float) -> None:
    projected = load(lines, p + to_q, LANES) * if_negative(1 - gain, 1, gain)
    store(lines, p + to_q, LANES, projected + beta * (projected - load(lines, p, LANES)))
    store(lines, p, LANES, projected)
