"""Cache-sized tiles of a field ``(B, J, Z, H, W)``, and sums over the windows in a tile.

A tile is copied into a flat buffer with a rim of ``size - 1`` on every side. A shift along any
axis is then a constant offset, and each stage of a step is one long loop over that buffer.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..geometry import Geometry
from .jit import routine
from .launch import Array
from .registers import WIDTH, get
from .registers import load as load_narrow
from .simd import LANES, full, get_wide, load
from .vectors import Vector, head, peek, put, rsqrt, store, total

Triple = tuple[int, ...]

_SAMPLES = 1 << 13  # In a tile, so that it stays in the nearest cache. 512² makes 32 tiles.
_WIDTH = 1 << 10  # Whole rows stream from memory much faster than their halves.
_CACHE_LINE = 16  # samples
_USUAL_TAPS = 3  # Its loops are compiled apart, and so unrolled.


class Grid(NamedTuple):
    """The geometry of one call. It does not depend on the batch, so neither do the results."""

    shape: Triple
    size: Triple  # of a window
    extent: Triple  # of the penalised region
    tile: Triple
    counts: Triple  # of tiles
    circular: bool
    components: int
    coupled: int  # components that share a norm
    channels: int  # components for each axis
    axes: int  # along which the components are differences; 0 if they are not
    weight_maps: int  # channels of the weight map; 0 if there is none
    pitch: int  # of the buffer's rows
    plane: int  # of its planes
    length: int  # of the whole buffer
    rim: int  # offset of the tile's first sample in the buffer
    tasks: int  # for each sample


class Tile(NamedTuple):
    sample: int
    component: int  # the first of its components
    start: Triple
    stop: Triple


class Span(NamedTuple):
    """The rest of a tile's row in one component, and where it starts in each array."""

    length: int
    penalised: int  # how many of the samples, from the first
    field: int
    image: int
    weight_map: int
    buffer: int  # in a buffer that has lost its rim
    ahead: int  # the offset to the next sample along the component's axis
    unwrapped: int  # how many samples come before the one whose next is at the start of the row


@functools.lru_cache(256)
def make_grid(geometry: Geometry) -> Grid:
    depth, height, width = geometry.shape
    kz, ky, kx = geometry.size
    nx = _even_split(width, _WIDTH if ky * kz > 1 else _SAMPLES)
    # Tiles grow with the windows, or the rim would come to outweigh them.
    nz = _even_split(depth, max(4 * (kz - 1), 1))
    ny = _even_split(height, max(_SAMPLES // (nx * nz), 8 * (ky - 1), 1))
    counts = (-(-depth // nz), -(-height // ny), -(-width // nx))
    pitch = nx + 2 * (kx - 1)
    if pitch > 4 * _CACHE_LINE:
        pitch += -pitch % _CACHE_LINE
    plane = pitch * (ny + 2 * (ky - 1))
    return Grid(
        shape=geometry.shape,
        size=geometry.size,
        extent=geometry.extent,
        tile=(nz, ny, nx),
        counts=counts,
        circular=geometry.circular,
        components=geometry.components,
        coupled=geometry.coupled,
        channels=geometry.components // max(geometry.axes, 1),
        axes=geometry.axes,
        weight_maps=geometry.weight_maps,
        pitch=pitch,
        plane=plane,
        length=plane * (nz + 2 * (kz - 1)),
        rim=(kz - 1) * plane + (ky - 1) * pitch + kx - 1,
        tasks=geometry.components // geometry.coupled * math.prod(counts),
    )


def _even_split(n: int, most: int) -> int:
    return math.ceil(n / math.ceil(n / most))


@routine
def tile_at(grid: Grid, task: int) -> Tile:
    task, group = divmod(task, grid.components // grid.coupled)
    task, x = divmod(task, grid.counts[2])
    task, y = divmod(task, grid.counts[1])
    sample, z = divmod(task, grid.counts[0])
    nz, ny, nx = grid.tile
    depth, height, width = grid.shape
    z, y, x = z * nz, y * ny, x * nx
    stop = (min(z + nz, depth), min(y + ny, height), min(x + nx, width))
    return Tile(sample, group * grid.coupled, (z, y, x), stop)


@routine
def row_at(grid: Grid, tile: Tile, coupled_index: int, z: int, y: int) -> Span:
    depth, height, width = grid.shape
    z0, y0, x0 = tile.start
    component = tile.component + coupled_index
    index = int(component >= grid.channels) + int(component >= 2 * grid.channels)
    channel = component - index * grid.channels
    axis = index + 3 - grid.axes
    # The last difference along an axis wraps around, and counts only if the boundary is circular.
    open_axis = -1 if grid.circular else axis
    inside = (z < grid.extent[0] - (open_axis == 0)) & (y < grid.extent[1] - (open_axis == 1))
    if axis == 0:
        ahead = height * width * (1 if z < depth - 1 else 1 - depth)
    elif axis == 1:
        ahead = width * (1 if y < height - 1 else 1 - height)
    else:
        ahead = 1
    weight_map = (
        component if grid.weight_maps > grid.channels else min(channel, grid.weight_maps - 1)
    )
    volume = depth * height * width
    place = (z * height + y) * width + x0
    return Span(
        length=tile.stop[2] - x0,
        penalised=min(grid.extent[2] - (open_axis == 2), tile.stop[2]) - x0 if inside else 0,
        field=(tile.sample * grid.components + component) * volume + place,
        image=(tile.sample * grid.channels + channel) * volume + place,
        weight_map=(tile.sample * grid.weight_maps + weight_map) * volume + place,
        buffer=(z - z0) * grid.plane + (y - y0) * grid.pitch,
        ahead=ahead,
        unwrapped=width - x0 - (axis == 2),
    )


@routine
def skip(row: Span, n: int) -> Span:
    """The same row, from ``n`` samples further on."""
    return Span(
        length=row.length - n,
        penalised=row.penalised - n,
        field=row.field + n,
        image=row.image + n,
        weight_map=row.weight_map + n,
        buffer=row.buffer + n,
        ahead=row.ahead,
        unwrapped=row.unwrapped - n,
    )


@routine
def interior(row: Span) -> int:
    """How many samples, from the first, make whole vectors that are clear of every edge."""
    return max(min(row.length, row.penalised, row.unwrapped), 0) // LANES * LANES


@routine
def inner(row: Span, n: int) -> Span:
    """`skip`, within the `interior`. Its constants let the compiler drop the tests for edges."""
    rest = skip(row, n)
    return Span(
        LANES, LANES, rest.field, rest.image, rest.weight_map, rest.buffer, rest.ahead, LANES
    )


@routine
def difference(image: Array, grid: Grid, span: Span) -> Vector:
    """``Dx`` along the span's own axis."""
    count = min(span.length, span.unwrapped)
    ahead = load(image, span.image + span.ahead, count)
    if count < min(span.length, LANES):
        ahead = head(ahead, image[span.image + count + 1 - grid.shape[2]], count)
    return ahead - load(image, span.image, span.length)


@routine
def weight_map_at(weight_map: Array, span: Span) -> Vector:
    """The weight map of ``lam``: one if there is none, and zero where nothing is penalised."""
    values = (
        load(weight_map, span.weight_map, span.length) if len(weight_map) else full(1, weight_map)
    )
    return head(values, 0, span.penalised)


@routine
def gather(
    buffer: Array,
    grid: Grid,
    tile: Tile,
    field: Array,
    weight_map: Array,
    square: bool,
    epsilon: float,
) -> None:
    """Fill a tile and its rim with ``Σ_members profile²·(field² + floor², or just field)``."""
    depth, height, width = grid.shape
    kz, ky, kx = grid.size
    z0, y0, x0 = tile.start
    z1, y1, x1 = tile.stop
    whole_rows = Tile(tile.sample, tile.component, (0, 0, 0), grid.shape)
    plain = square and len(weight_map) == 0
    if not (plain and grid.circular):  # Otherwise the first component overwrites all that is read.
        buffer[:] = 0
    for component in range(grid.coupled):
        for z in range(z0 - kz + 1, z1 + kz - 1):
            for y in range(y0 - ky + 1, y1 + ky - 1):
                if not (grid.circular or (0 <= z < depth and 0 <= y < height)):
                    continue
                row = row_at(grid, whole_rows, component, _wrap(z, depth), _wrap(y, height))
                to = grid.rim + (z - z0) * grid.plane + (y - y0) * grid.pitch - x0
                x = x0 - kx + 1
                stop = x1 + kx - 1
                if not grid.circular:
                    x = max(x, 0)
                    stop = min(stop, row.penalised)
                while x < stop:
                    column = _wrap(x, width)
                    run = min(stop - x, width - column)
                    span = skip(row, column)
                    if plain and component == 0:
                        _put_squares(buffer, to + x, field, span.field, run, epsilon)
                    else:
                        _add_terms(buffer, to + x, field, weight_map, span, run, square, epsilon)
                    x += run


@routine
def _put_squares(buffer: Array, to: int, field: Array, at: int, run: int, epsilon: float) -> None:
    whole = run // LANES * LANES
    for i in range(0, whole, LANES):
        value = get_wide(field, at + i)
        put(buffer, to + i, value * value + epsilon * epsilon)
    value = load(field, at + whole, run - whole)
    store(buffer, to + whole, run - whole, value * value + epsilon * epsilon)


@routine
def _add_terms(
    buffer: Array,
    to: int,
    field: Array,
    weight_map: Array,
    span: Span,
    run: int,
    square: bool,
    epsilon: float,
) -> None:
    for i in range(0, run, LANES):
        term = load(field, span.field + i, run - i)
        if square:
            term = term * term + epsilon * epsilon
        if len(weight_map):
            scale = load(weight_map, span.weight_map + i, run - i)
            term *= scale * scale
        store(buffer, to + i, run - i, term + load(buffer, to + i, run - i))


@routine
def copy_in(buffer: Array, grid: Grid, tile: Tile, field: Array, plane: int, lead: Triple) -> None:
    """A tile and its rim, from a field whose planes start ``lead`` places before the grid's.

    Beyond a free boundary, the buffer is left as it is.
    """
    depth, height, width = grid.shape
    kz, ky, kx = grid.size
    z0, y0, x0 = tile.start
    z1, y1, x1 = tile.stop
    low = (z0 - kz + 1, y0 - ky + 1, x0 - kx + 1)
    high = (z1 + kz - 1, y1 + ky - 1, x1 + kx - 1)
    if not grid.circular:
        low = (max(low[0], -lead[0]), max(low[1], -lead[1]), max(low[2], -lead[2]))
        high = (min(high[0], depth), min(high[1], height), min(high[2], width))
    for z in range(low[0], high[0]):
        layer = plane * (depth + lead[0]) + lead[0] + (_wrap(z, depth) if grid.circular else z)
        for y in range(low[1], high[1]):
            line = layer * (height + lead[1]) + lead[1] + (_wrap(y, height) if grid.circular else y)
            at = line * (width + lead[2]) + lead[2]
            to = grid.rim + (z - z0) * grid.plane + (y - y0) * grid.pitch - x0
            x = low[2]
            while x < high[2]:
                column = _wrap(x, width) if grid.circular else x
                run = min(high[2] - x, width - column)
                _copy_run(buffer, to + x, field, at + column, run)
                x += run


@routine
def copy_out(field: Array, plane: int, grid: Grid, tile: Tile, buffer: Array) -> None:
    """A tile, without its rim."""
    for z in range(tile.start[0], tile.stop[0]):
        for y in range(tile.start[1], tile.stop[1]):
            at, to = row_offsets(grid, tile, plane, z, y)
            _copy_run(field, to, buffer, at, tile.stop[2] - tile.start[2])


@routine
def row_offsets(grid: Grid, tile: Tile, plane: int, z: int, y: int) -> tuple[int, int]:
    """Where a tile's row starts in a buffer, and in a plane of a field."""
    depth, height, width = grid.shape
    z0, y0, x0 = tile.start
    in_buffer = grid.rim + (z - z0) * grid.plane + (y - y0) * grid.pitch
    return in_buffer, ((plane * depth + z) * height + y) * width + x0


@routine
def _copy_run(out: Array, to: int, source: Array, at: int, run: int) -> None:
    whole = run // WIDTH * WIDTH
    for i in range(0, whole, WIDTH):
        put(out, to + i, get(source, at + i))
    if whole < run:
        store(out, to + whole, run - whole, load_narrow(source, at + whole, run - whole))


@routine
def fill_box(buffer: Array, grid: Grid, tile: Tile, low: Triple, high: Triple) -> None:
    """In a tile and its rim, 1 from ``low`` up to ``high``, and 0 elsewhere."""
    for i in range(0, grid.length, LANES):
        put(buffer, i, full(0, buffer))
    kz, ky, kx = grid.size
    z0, y0, x0 = tile.start
    z1, y1, x1 = tile.stop
    stop = min(x1 + kx - 1, high[2])
    for z in range(max(z0 - kz + 1, low[0]), min(z1 + kz - 1, high[0])):
        for y in range(max(y0 - ky + 1, low[1]), min(y1 + ky - 1, high[1])):
            to = grid.rim + (z - z0) * grid.plane + (y - y0) * grid.pitch - x0
            for x in range(max(x0 - kx + 1, low[2]), stop, LANES):
                store(buffer, to + x, stop - x, full(1, buffer))


@routine
def _wrap(i: int, n: int) -> int:
    return i if 0 <= i < n else i % n


@routine
def window_sums(
    buffer: Array, grid: Grid, tile: Tile, weights: Array, spread: bool, tiny: float
) -> None:
    """Sum each window's samples or, with ``spread``, each sample's windows, in place.

    Either takes half of the rim off the buffer. In place is safe because sums only look ahead.
    Unless ``tiny`` is zero, the result is ``rsqrt(sum + tiny)``.
    """
    kz, ky, kx = grid.size
    length = grid.length - (grid.rim if spread else 0)
    if len(weights) == 0:
        for taps, stride, last in ((kz, grid.plane, False), (ky, grid.pitch, False), (kx, 1, True)):
            length -= (taps - 1) * stride
            shift = tiny if last else 0.0
            if taps == _USUAL_TAPS:
                _sum_along(buffer, length, _USUAL_TAPS, stride, shift)
            elif taps > 1 or shift:
                _sum_along(buffer, length, taps, stride, shift)
        return
    taps = kz * ky * kx
    its_weights = weights[tile.sample * taps : (tile.sample + 1) * taps]
    usual = (1, _USUAL_TAPS, _USUAL_TAPS)
    if grid.size == usual:
        _sum_weighted(buffer, length - grid.rim, grid, usual, its_weights, spread, tiny)
    else:
        _sum_weighted(buffer, length - grid.rim, grid, grid.size, its_weights, spread, tiny)


@routine
def _sum_weighted(
    buffer: Array, length: int, grid: Grid, size: Triple, weights: Array, flip: bool, tiny: float
) -> None:
    kz, ky, kx = size
    for i in range(0, length, LANES):
        sums = full(0, buffer)
        tap = len(weights) - 1 if flip else 0
        for z in range(kz):
            for y in range(ky):
                for x in range(kx):
                    values = get_wide(buffer, i + z * grid.plane + y * grid.pitch + x)
                    sums += peek(weights, tap) * values
                    tap += -1 if flip else 1
        put(buffer, i, rsqrt(sums + tiny) if tiny else sums)


@routine
def _sum_along(buffer: Array, length: int, taps: int, stride: int, tiny: float) -> None:
    for i in range(0, length, LANES):
        sums = get_wide(buffer, i)
        for tap in range(1, taps):
            sums += get_wide(buffer, i + tap * stride)
        put(buffer, i, rsqrt(sums + tiny) if tiny else sums)


@routine
def add_tap_products(sums: Array, samples: Array, windows: Array, grid: Grid, tile: Tile) -> None:
    """For each tap, add the tile's ``Σ sample · (the window that has it at that tap)``."""
    z0, y0, x0 = tile.start
    z1, y1, x1 = tile.stop
    for tap, (dz, dy, dx) in enumerate(np.ndindex(grid.size)):
        offset = dz * grid.plane + dy * grid.pitch + dx
        products = full(0, samples)
        for z in range(z1 - z0):
            for y in range(y1 - y0):
                for x in range(0, x1 - x0, LANES):
                    at = grid.rim + z * grid.plane + y * grid.pitch + x
                    n = x1 - x0 - x
                    products += load(samples, at, n) * load(windows, at - offset, n)
        sums[tap] += total(products)
