"""Many steps of `portable.fista` in one pass over the image.

A step reaches one row up and one down. So as each row comes in, the row above it can take its
first step, the one above that its second, and so on: the steps move down the image as a front,
over a ring of rows that stays in cache.
"""

from typing import NamedTuple

from ..portable.fista import STEP
from .jit import kernel, routine
from .launch import Array
from .registers import WIDTH, full, get, load, put
from .simd import scratch
from .vectors import Vector, head, if_negative, rsqrt, store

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
    weight_map: Array
    anchor: Array  # for `portable.fista_linear`; otherwise empty
    momenta: Array


class _Line(NamedTuple):
    """One step of one row."""

    sample: int
    place: int  # of its first pixel, in a plane
    width: int
    pitch: int
    downs: int  # how many of its differences are penalised
    acrosses: int
    strength: float
    beta: float
    tiny: float


@kernel
def ascend(first: int, last: int, front: Front, arrays: Arrays) -> None:
    """A task is one band of one image. A row of the ring holds `_LINES` lines for each channel."""
    steps = len(arrays.momenta)
    height = front.height
    pitch = (front.width // WIDTH + 2) * WIDTH
    ring = scratch(steps + 2, _LINES * front.channels * pitch, arrays.y)
    images = scratch(2 * steps, front.channels * pitch, arrays.y)  # two rows of x for each step
    usual = front.channels == 1 and len(arrays.weight_map) + len(arrays.anchor) == 0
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
                        line = _line(front, arrays, sample, row - 1, step, pitch)
                        if usual:
                            _grey_step(ring[above], x_above, x, line, front.isotropic)
                        else:
                            _step(ring[above], x_above, x, front, arrays, line)
                slot = above
            if lead - steps >= top:
                _exchange(ring[slot], front, arrays, sample, lead - steps, pitch, False)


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
        for i in range(0, width if inward else 0, WIDTH):
            put(lines, (_LINES * channel + _Y) * pitch + i, load(arrays.y, at + i, width - i))
        for axis in range(2):
            at = ((2 * sample + axis) * channels + channel) * plane + row * width
            p = (_LINES * channel + _P + axis) * pitch
            q = (_LINES * channel + _Q + axis) * pitch
            for i in range(0, width, WIDTH):
                if inward:
                    put(lines, p + i, load(arrays.p, at + i, width - i))
                    put(lines, q + i, load(arrays.q, at + i, width - i))
                else:
                    store(arrays.p_out, at + i, width - i, get(lines, p + i))
                    store(arrays.q_out, at + i, width - i, get(lines, q + i))


@routine
def _image(x: Array, lines: Array, above: Array, front: Front, pitch: int) -> None:
    """``STEP·(y − Dᵀq)`` in one row, with its first value repeated after its last."""
    for channel in range(front.channels):
        y = (_LINES * channel + _Y) * pitch
        down = (_LINES * channel + _Q) * pitch
        across = down + pitch
        lines[across - 1] = lines[across + front.width - 1]
        for i in range(0, front.width, WIDTH):
            value = get(lines, y + i) + get(lines, down + i)
            value -= get(above, down + i)
            value += get(lines, across + i) - get(lines, across + i - 1)
            put(x, channel * pitch + i, STEP * value)
        x[channel * pitch + front.width] = x[channel * pitch]


@routine
def _line(front: Front, arrays: Arrays, sample: int, row: int, step: int, pitch: int) -> _Line:
    width = front.width
    return _Line(
        sample=sample,
        place=row % front.height * width,
        width=width,
        pitch=pitch,
        downs=width if front.circular or row < front.height - 1 else 0,
        acrosses=width if front.circular else width - 1,
        strength=arrays.strength[sample],
        beta=arrays.momenta[step],
        tiny=front.tiny,
    )


@routine
def _grey_step(lines: Array, x: Array, below: Array, line: _Line, isotropic: bool) -> None:
    """`_step` for one channel and one radius, where all of it fits in registers."""
    pitch = line.pitch
    clear = min(line.downs, line.acrosses) - WIDTH
    for i in range(0, line.width, WIDTH):
        p = _P * pitch + i
        q = _Q * pitch + i
        here = get(x, i)
        down = get(lines, q) + get(below, i) - here
        across = get(lines, q + pitch) + get(x, i + 1) - here
        if i > clear:
            down = head(down, 0, line.downs - i)
            across = head(across, 0, line.acrosses - i)
        if isotropic:
            down_gain = line.strength * rsqrt(line.tiny + down * down + across * across)
            across_gain = down_gain
        else:
            down_gain = line.strength * rsqrt(line.tiny + down * down)
            across_gain = line.strength * rsqrt(line.tiny + across * across)
        _project(lines, p, q, down, down_gain, line.beta)
        _project(lines, p + pitch, q + pitch, across, across_gain, line.beta)


@routine
def _step(lines: Array, x: Array, below: Array, front: Front, arrays: Arrays, line: _Line) -> None:
    sample, place, width, pitch, downs, acrosses, strength, beta, tiny = line
    plane = front.height * width
    axis_stride = front.channels * plane
    linear = len(arrays.anchor) > 0
    for i in range(0, width, WIDTH):
        anchor_at = 2 * sample * axis_stride + place + i
        down_energy = across_energy = full(tiny, x)
        down_along = across_along = full(0, x)
        for channel in range(front.channels):
            here = get(x, channel * pitch + i)
            q = (_LINES * channel + _Q) * pitch + i
            down = get(lines, q) + get(below, channel * pitch + i) - here
            across = get(lines, q + pitch) + get(x, channel * pitch + i + 1) - here
            down = head(down, 0, downs - i)
            across = head(across, 0, acrosses - i)
            put(lines, q, down)
            put(lines, q + pitch, across)
            if linear:
                at = anchor_at + channel * plane
                down_anchor = load(arrays.anchor, at, downs - i)
                across_anchor = load(arrays.anchor, at + axis_stride, acrosses - i)
                down_along += down * down_anchor
                across_along += across * across_anchor
                down, across = down_anchor, across_anchor
            down_energy += down * down
            across_energy += across * across
        if front.isotropic:
            down_inverse = across_inverse = rsqrt(down_energy + across_energy)
            down_along = across_along = down_along + across_along
        else:
            down_inverse = rsqrt(down_energy)
            across_inverse = rsqrt(across_energy)
        radius = full(strength, x)
        if len(arrays.weight_map):
            radius *= load(arrays.weight_map, sample * plane + place + i, width - i)
        for channel in range(front.channels):
            p = (_LINES * channel + _P) * pitch + i
            q = (_LINES * channel + _Q) * pitch + i
            down = get(lines, q)
            across = get(lines, q + pitch)
            if linear:
                at = anchor_at + channel * plane
                down_anchor = load(arrays.anchor, at, downs - i)
                across_anchor = load(arrays.anchor, at + axis_stride, acrosses - i)
                down = _tangential(down, down_anchor, down_along, down_inverse, radius)
                across = _tangential(across, across_anchor, across_along, across_inverse, radius)
            _project(lines, p, q, down, radius * down_inverse, beta)
            _project(lines, p + pitch, q + pitch, across, radius * across_inverse, beta)


@routine
def _tangential(
    u: Vector, anchor: Vector, along: Vector, inverse: Vector, radius: Vector
) -> Vector:
    """Where the anchor is outside its ball, the part of ``u`` that is across it."""
    return if_negative(radius * inverse - 1, u - (anchor * inverse) * (along * inverse), u)


@routine
def _project(lines: Array, p: int, q: int, u: Vector, gain: Vector, beta: float) -> None:
    projected = u * if_negative(1 - gain, 1, gain)
    put(lines, q, projected + beta * (projected - get(lines, p)))
    put(lines, p, projected)
