"""One plane as a flat buffer, in which every neighbour is at a constant offset.

Rows follow each other ``pitch`` cells apart, so a pass over the plane is one loop, and fills its
vectors however short the rows are. Any cells between the rows are a *gap*. It keeps windows from
reaching into the next row, and holds the values that differences wrap around to. There is a
*guard* of spare cells on both sides, so a shifted pass needs no test for the edge.

A group of buffers is `Rows`, with one for each channel or component.
"""

import functools
from typing import NamedTuple

from ...fused import Geometry
from ..jit import allocator, routine
from ..launch import Array
from ..registers import WIDTH, add_to, full, get, load, put
from ..rows import Rows, aligned
from ..simd import LANES
from ..vectors import peek, poke, store

BLOCK_ROWS = 8  # The solve works on this many rows at once, and may run over the last by as many.
_STAGGER = 16  # Buffers whose distance is a power of two would share the sets of the cache.


class Sheet(NamedTuple):
    height: int
    width: int
    pitch: int
    length: int  # the cells that a pass covers: whole wide vectors
    rim: int  # those before the first at which windows start, likewise
    guard: int
    channels: int
    components: int
    members: int  # components that share a norm
    axes: int  # 2 if the components are differences, else 0
    profiles: int  # channels of the profile; 0 if there is none
    size: tuple[int, ...]  # (height, width) of a window
    extent: tuple[int, ...]  # (height, width) of the penalised region
    circular: bool
    wraps: bool  # whether the differences that wrap around are used, penalised or not


@functools.lru_cache(256)
def make_sheet(geometry: Geometry, wraps: bool) -> Sheet:
    _, height, width = geometry.shape
    _, ky, kx = geometry.size
    pitch = width + max(kx - 1, wraps)
    rim = _whole_vectors((ky - 1) * pitch + kx - 1)
    overrun = (BLOCK_ROWS + 1) * pitch if geometry.axes else 0
    return Sheet(
        height=height,
        width=width,
        pitch=pitch,
        length=_whole_vectors(height * pitch),
        rim=rim,
        guard=_whole_vectors(max(2 * rim, overrun)) + LANES + _STAGGER,
        channels=geometry.components // max(geometry.axes, 1),
        components=geometry.components,
        members=geometry.members,
        axes=geometry.axes,
        profiles=geometry.profiles,
        size=(ky, kx),
        extent=geometry.extent[1:],
        circular=geometry.circular,
        wraps=wraps,
    )


def _whole_vectors(n: int) -> int:
    return -(-n // LANES) * LANES


@allocator
def buffers(sheet: Sheet, count: int, like: Array) -> Rows:
    return aligned(count, sheet.length, sheet.guard, like)


@routine
def fetch(cells: Rows, sheet: Sheet, field: Array, plane: int, origin: float, scale: float) -> None:
    """``(field[plane] − origin)·scale``, from a flat field. The gap is left as it is."""
    rows, run = _runs(sheet)
    for row in range(rows):
        source = (plane * sheet.height + row) * sheet.width
        for i in range(0, run, WIDTH):
            value = (load(field, source + i, run - i) - origin) * scale
            store(cells, row * sheet.pitch + i, run - i, value)


@routine
def deliver(
    field: Array, plane: int, sheet: Sheet, cells: Rows, origin: float, scale: float
) -> None:
    """The inverse of `fetch`: ``field[plane] = origin + cells·scale``."""
    rows, run = _runs(sheet)
    for row in range(rows):
        target = (plane * sheet.height + row) * sheet.width
        for i in range(0, run, WIDTH):
            store(field, target + i, run - i, origin + get(cells, row * sheet.pitch + i) * scale)


@routine
def _runs(sheet: Sheet) -> tuple[int, int]:
    """How many contiguous runs a plane has in a buffer, and their length."""
    if sheet.pitch == sheet.width:
        return 1, sheet.height * sheet.width
    return sheet.height, sheet.width


@routine
def fetch_all(rows: Rows, sheet: Sheet, field: Array, sample: int) -> None:
    for k in range(len(rows)):
        fetch(rows[k], sheet, field, sample * len(rows) + k, 0.0, 1.0)


@routine
def deliver_all(field: Array, sample: int, sheet: Sheet, rows: Rows, scale: float) -> None:
    for k in range(len(rows)):
        deliver(field, sample * len(rows) + k, sheet, rows[k], 0.0, scale)


@routine
def clear(rows: Rows, sheet: Sheet) -> None:
    for k in range(len(rows)):
        for i in range(0, sheet.length, WIDTH):
            put(rows[k], i, full(0, rows))


@routine
def copy(rows: Rows, source: Rows, sheet: Sheet) -> None:
    for k in range(len(rows)):
        for i in range(0, sheet.length, WIDTH):
            put(rows[k], i, get(source[k], i))


@routine
def accumulate(rows: Rows, source: Rows, sheet: Sheet) -> None:
    for k in range(len(rows)):
        for i in range(0, sheet.length, WIDTH):
            add_to(rows[k], i, get(source[k], i))


@allocator
def penalised_cells(sheet: Sheet, like: Array) -> Rows:
    """For each component, 1 where it is penalised and 0 elsewhere, in the gap too."""
    inside = buffers(sheet, sheet.components, like)
    height, width = sheet.extent
    stops_short = sheet.axes > 0 and not sheet.circular
    for k in range(sheet.components):
        down = k < sheet.channels
        for row in range(height - (stops_short and down)):
            for column in range(width - (stops_short and not down)):
                poke(inside[k], row * sheet.pitch + column, 1)
    return inside


@routine
def wrap_ahead(x: Rows, sheet: Sheet) -> None:
    """Repeat an image's first column after its last, and its first row below its last."""
    if sheet.wraps:
        for row in range(sheet.height):
            poke(x, row * sheet.pitch + sheet.width, peek(x, row * sheet.pitch))
        _copy_row(x, sheet, sheet.height, 0)


@routine
def _copy_row(cells: Rows, sheet: Sheet, target: int, source: int) -> None:
    for i in range(0, sheet.width, WIDTH):
        value = get(cells, source * sheet.pitch + i)
        store(cells, target * sheet.pitch + i, sheet.width - i, value)


@routine
def ahead(sheet: Sheet, component: int) -> tuple[int, int]:
    """A component's channel, and the offset to the next cell along its axis."""
    if component < sheet.channels:
        return component, sheet.pitch
    return component - sheet.channels, 1


@routine
def transposed(out: Rows, sheet: Sheet, base: Rows, weight: float, v: Rows, scale: float) -> None:
    """``out = weight·base + scale·Dᵀv``. It may write to the gap and the guard of ``v``."""
    for channel in range(sheet.channels):
        down = v[channel]
        across = v[sheet.channels + channel]
        if sheet.wraps:
            _copy_row(down, sheet, -1, sheet.height - 1)
            for row in range(sheet.height):
                start = row * sheet.pitch
                poke(across, start - 1, peek(across, start + sheet.width - 1))
        for i in range(0, sheet.length, WIDTH):
            sums = get(down, i - sheet.pitch) - get(down, i) + get(across, i - 1) - get(across, i)
            put(out[channel], i, weight * get(base[channel], i) + scale * sums)
