"""Circular forward differences and their transpose, a span at a time."""

from .jit import kernel, routine
from .launch import Array
from .simd import LANES, load
from .tiles import Grid, Span, row_at, skip, tile_at
from .vectors import Vector, head, store


@routine
def difference(image: Array, grid: Grid, span: Span) -> Vector:
    """``Dx`` along the span's own axis."""
    count = min(span.length, span.unwrapped)
    ahead = load(image, span.image + span.ahead, count)
    if count < min(span.length, LANES):
        ahead = head(ahead, image[span.image + count + 1 - grid.shape[2]], count)
    return ahead - load(image, span.image, span.length)


@kernel
def transposed(
    first: int, last: int, grid: Grid, field: Array, scale: float, bias: Array, out: Array
) -> None:
    """``out = bias + scale·Dᵀfield``, on a grid whose tiles have all components coupled."""
    depth, height, width = grid.shape
    axis_stride = grid.channels * depth * height * width
    for task in range(first, last):
        tile = tile_at(grid, task)
        for channel in range(grid.channels):
            for z in range(tile.start[0], tile.stop[0]):
                for y in range(tile.start[1], tile.stop[1]):
                    up = width * (-1 if y else height - 1)
                    back = height * width * (-1 if z else depth - 1)
                    row = row_at(grid, tile, channel, z, y)
                    for x in range(0, row.length, LANES):
                        span = skip(row, x)
                        n = span.length
                        at = span.field + (grid.axes - 1) * axis_stride
                        # Before column 0 lies the end of another row, which is replaced.
                        left = load(field, at - 1, n)
                        if tile.start[2] + x == 0:
                            left = head(load(field, at + width - 1, 1), left, 1)
                        sums = left - load(field, at, n)
                        at -= axis_stride
                        sums += load(field, at + up, n) - load(field, at, n)
                        if grid.axes == 3:
                            at -= axis_stride
                            sums += load(field, at + back, n) - load(field, at, n)
                        sums *= scale
                        if len(bias):
                            sums += load(bias, span.image, n)
                        store(out, span.image, n, sums)
