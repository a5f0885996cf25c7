"""One plane as a flat buffer, in which every neighbour is at a constant offset.

Rows follow each other ``pitch`` cells apart, so a pass over the plane is one loop, and fills its
vectors however short the rows are. Any cells between the rows are a *gap*. It keeps windows from
reaching into the next row, and holds the values that differences wrap around to. There is a
*guard* of spare cells on both sides, so a shifted pass needs no test for the edge.

A group of buffers is `Rows`, with one for each channel or component.
"""

import functools
from typing import NamedTuple

from ...geometry import Geometry
from ..jit import allocator, routine, subroutine
from ..launch import Array
from ..registers import WIDTH, add_to, full, get, load, put
from ..rows import Rows, aligned
from ..simd import LANES
from ..vectors import peek, poke, store

BLOCK_ROWS = 8  # The solve works on this many rows at once, and may run over the last by as many.
_STAGGER = 16  # Buffers whose distance is a power of two would share the sets of the cache.


class PaddedPlane(NamedTuple):
    height: int
    width: int
    pitch: int
    length: int  # the cells that a pass covers: whole wide vectors
    rim: int  # those before the first at which windows start, likewise
    guard: int
    channels: int
    components: int
    coupled: int  # components that share a norm
    axes: int  # 2 if the components are differences, else 0
    weight_maps: int  # channels of the weight map; 0 if there is none
    size: tuple[int, ...]  # (height, width) of a window
    extent: tuple[int, ...]  # (height, width) of the penalised region
    circular: bool
    wraps: bool  # whether the differences that wrap around are used, penalised or not


@functools.lru_cache(256)
def padded_plane(geometry: Geometry, wraps: bool) -> PaddedPlane:
    _, height, width = geometry.shape
    _, ky, kx = geometry.size
    pitch = width + max(kx - 1, wraps)
    rim = _whole_vectors((ky - 1) * pitch + kx - 1)
    overrun = (BLOCK_ROWS + 1) * pitch if geometry.axes else 0
    return PaddedPlane(
        height=height,
        width=width,
        pitch=pitch,
        length=_whole_vectors(height * pitch),
        rim=rim,
        guard=_whole_vectors(max(2 * rim, overrun)) + LANES + _STAGGER,
        channels=geometry.components // max(geometry.axes, 1),
        components=geometry.components,
        coupled=geometry.coupled,
        axes=geometry.axes,
        weight_maps=geometry.weight_maps,
        size=(ky, kx),
        extent=geometry.extent[1:],
        circular=geometry.circular,
        wraps=wraps,
    )


def _whole_vectors(n: int) -> int:
    return -(-n // LANES) * LANES


@allocator
def buffers(padded: PaddedPlane, count: int, like: Array) -> Rows:
    return aligned(count, padded.length, padded.guard, like)


@subroutine
def fetch(
    cells: Rows, padded: PaddedPlane, field: Array, plane: int, origin: float, scale: float
) -> None:
    """``(field[plane] − origin)·scale``, from a flat field. The gap is left as it is."""
    rows, run = _runs(padded)
    for row in range(rows):
        source = (plane * padded.height + row) * padded.width
        for i in range(0, run, WIDTH):
            value = (load(field, source + i, run - i) - origin) * scale
            store(cells, row * padded.pitch + i, run - i, value)


@subroutine
def deliver(
    field: Array, plane: int, padded: PaddedPlane, cells: Rows, origin: float, scale: float
) -> None:
    """The inverse of `fetch`: ``field[plane] = origin + cells·scale``."""
    rows, run = _runs(padded)
    for row in range(rows):
        target = (plane * padded.height + row) * padded.width
        for i in range(0, run, WIDTH):
            store(field, target + i, run - i, origin + get(cells, row * padded.pitch + i) * scale)


@routine
def _runs(padded: PaddedPlane) -> tuple[int, int]:
    """How many contiguous runs a plane has in a buffer, and their length."""
    if padded.pitch == padded.width:
        return 1, padded.height * padded.width
    return padded.height, padded.width


@routine
def fetch_all(rows: Rows, padded: PaddedPlane, field: Array, sample: int) -> None:
    for k in range(len(rows)):
        fetch(rows[k], padded, field, sample * len(rows) + k, 0.0, 1.0)


@routine
def deliver_all(field: Array, sample: int, padded: PaddedPlane, rows: Rows, scale: float) -> None:
    for k in range(len(rows)):
        deliver(field, sample * len(rows) + k, padded, rows[k], 0.0, scale)


@subroutine
def clear(rows: Rows, padded: PaddedPlane) -> None:
    for k in range(len(rows)):
        for i in range(0, padded.length, WIDTH):
            put(rows[k], i, full(0, rows))


@routine
def copy(rows: Rows, source: Rows, padded: PaddedPlane) -> None:
    for k in range(len(rows)):
        for i in range(0, padded.length, WIDTH):
            put(rows[k], i, get(source[k], i))


@routine
def accumulate(rows: Rows, source: Rows, padded: PaddedPlane) -> None:
    for k in range(len(rows)):
        for i in range(0, padded.length, WIDTH):
            add_to(rows[k], i, get(source[k], i))


@allocator
def penalised_cells(padded: PaddedPlane, like: Array) -> Rows:
    """For each component, 1 where it is penalised and 0 elsewhere, in the gap too."""
    inside = buffers(padded, padded.components, like)
    height, width = padded.extent
    stops_short = padded.axes > 0 and not padded.circular
    for k in range(padded.components):
        down = k < padded.channels
        for row in range(height - (stops_short and down)):
            for column in range(width - (stops_short and not down)):
                poke(inside[k], row * padded.pitch + column, 1)
    return inside


@routine
def wrap_ahead(x: Rows, padded: PaddedPlane) -> None:
    """Repeat an image's first column after its last, and its first row below its last."""
    if padded.wraps:
        for row in range(padded.height):
            poke(x, row * padded.pitch + padded.width, peek(x, row * padded.pitch))
        _copy_row(x, padded, padded.height, 0)


@routine
def _copy_row(cells: Rows, padded: PaddedPlane, target: int, source: int) -> None:
    for i in range(0, padded.width, WIDTH):
        value = get(cells, source * padded.pitch + i)
        store(cells, target * padded.pitch + i, padded.width - i, value)


@routine
def ahead(padded: PaddedPlane, component: int) -> tuple[int, int]:
    """A component's channel, and the offset to the next cell along its axis."""
    if component < padded.channels:
        return component, padded.pitch
    return component - padded.channels, 1


@subroutine
def transposed(
    out: Rows, padded: PaddedPlane, base: Rows, weight: float, v: Rows, scale: float
) -> None:
    """``out = weight·base + scale·Dᵀv``. It may write to the gap and the guard of ``v``."""
    for channel in range(padded.channels):
        down = v[channel]
        across = v[padded.channels + channel]
        if padded.wraps:
            _copy_row(down, padded, -1, padded.height - 1)
            for row in range(padded.height):
                start = row * padded.pitch
                poke(across, start - 1, peek(across, start + padded.width - 1))
        for i in range(0, padded.length, WIDTH):
            sums = get(down, i - padded.pitch) - get(down, i) + get(across, i - 1) - get(across, i)
            put(out[channel], i, weight * get(base[channel], i) + scale * sums)
