"""Circular forward differences and their transpose, a span at a time."""

from .jit import inline, kernel
from .launch import Array
from .simd import LANES, Vector, head, load, store
from .tiles import Grid, Span, span_at, tile_at


@inline
def difference(image: Array, grid: Grid, span: Span, z: int, y: int, x: int) -> Vector:
    """``Dx`` along the span's own axis."""
    depth, height, width = grid.shape
    if span.axis == 2:
        before_edge = width - 1 - x
        ahead = load(image, span.image + 1, min(span.count, before_edge))
        ahead = head(ahead, image[span.image - x], before_edge)
    else:
        place, n, stride = (y, height, width) if span.axis == 1 else (z, depth, height * width)
        ahead = load(image, span.image + stride * (1 if place < n - 1 else 1 - n), span.count)
    return ahead - load(image, span.image, span.count)


@kernel
def transposed(first: int, last: int, grid: Grid, field: Array, scale: float, bias: Array, out: Array) -> None:
    """``out = bias + scale·Dᵀfield``, on a grid whose tiles have all components as members."""
    depth, height, width = grid.shape
    axis_stride = grid.channels * depth * height * width
    for task in range(first, last):
        tile = tile_at(grid, task)
        for channel in range(grid.channels):
            for z in range(tile.start[0], tile.stop[0]):
                for y in range(tile.start[1], tile.stop[1]):
                    up = width * (-1 if y else height - 1)
                    back = height * width * (-1 if z else depth - 1)
                    for x in range(tile.start[2], tile.stop[2], LANES):
                        span = span_at(grid, tile, channel, z, y, x)
                        n, at = span.count, span.field + (grid.axes - 1) * axis_stride
                        # Before column 0 lies the end of another row, which is replaced.
                        left = load(field, at - 1, n)
                        if x == 0:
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
