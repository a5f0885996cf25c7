"""The passes between a field's lines and the strips of its spectrum."""

from typing import NamedTuple

from ..jit import kernel, routine
from ..launch import Array
from ..registers import WIDTH, get, load, put, transpose
from ..rows import Rows, aligned
from ..vectors import head, store
from . import fft
from .fft import ELEMENT, Plan

_SQUARE = WIDTH * WIDTH


class Grid(NamedTuple):
    depth: int
    height: int
    width: int
    blocks: int  # of 2·WIDTH lines, in a channel
    strips: int
    channels: int
    axes: int
    first: int  # of its channels in the spectrum,
    spectra: int  # which has this many for each sample


class Source(NamedTuple):
    """``field + Dᵀdifferences``. Absent ones are empty."""

    field: Array
    differences: Array


@kernel
def from_rows(
    first: int, last: int, grid: Grid, plan: Plan, source: Source, spectrum: Array
) -> None:
    """A task is a block of lines."""
    n = grid.width
    pitch = (n // ELEMENT + 1) * ELEMENT + WIDTH
    staged = aligned(WIDTH, pitch, 0, spectrum)
    lanes = aligned(1, (n + WIDTH) * ELEMENT, 0, spectrum)
    squares = aligned(4, _SQUARE, 0, spectrum)
    work = aligned(1, fft.LARGEST_RADIX * ELEMENT, 0, spectrum)
    for task in range(last - 1, first - 1, -1):  # The last lines of the source are still in cache.
        channel, block = divmod(task, grid.blocks)
        for half in range(2):
            for line in range(WIDTH):
                _stage(staged[line], grid, source, channel, block * ELEMENT + half * WIDTH + line)
            for column in range(0, n, WIDTH):
                transpose(lanes, column * ELEMENT + half * WIDTH, ELEMENT, staged, column, pitch)
        fft.forward(lanes, 0, ELEMENT, plan, work)
        first_strip = _in_spectrum(grid, task)
        for strip in range(grid.strips):
            _pull_apart(squares, lanes, plan, strip * WIDTH)
            at = first_strip + strip * grid.blocks * ELEMENT * ELEMENT
            for part in range(4):
                transpose(spectrum, at + _place_of(part), ELEMENT, squares[part], 0, WIDTH)


@kernel
def to_rows(first: int, last: int, grid: Grid, plan: Plan, field: Array, spectrum: Array) -> None:
    n = grid.width
    lanes = aligned(1, (n + WIDTH) * ELEMENT, 0, field)
    squares = aligned(4, _SQUARE, 0, field)
    work = aligned(1, fft.LARGEST_RADIX * ELEMENT, 0, field)
    for task in range(first, last):
        first_strip = _in_spectrum(grid, task)
        for strip in range(grid.strips):
            at = first_strip + strip * grid.blocks * ELEMENT * ELEMENT
            for part in range(4):
                transpose(squares[part], 0, WIDTH, spectrum, at + _place_of(part), ELEMENT)
            _put_together(lanes, squares, plan, strip * WIDTH)
        fft.inverse(lanes, 0, ELEMENT, plan, work)
        for half in range(2):
            start, lines = _lines(grid, task, half)
            for column in range(0, n, WIDTH):
                transpose(squares, 0, WIDTH, lanes, column * ELEMENT + half * WIDTH, ELEMENT)
                for line in range(min(lines, WIDTH)):
                    store(field, start + line * n + column, n - column, get(squares, line * WIDTH))


@routine
def _stage(out: Rows, grid: Grid, source: Source, channel: int, line: int) -> None:
    """One line of the source, or zeros if the channel has ended."""
    n = grid.width
    lines = grid.depth * grid.height
    count = n if line < lines else 0
    sample = channel // grid.channels
    start = (channel * lines + line) * n
    given = count if len(source.field) else 0
    if count == 0 or len(source.differences) == 0:
        for i in range(0, n, WIDTH):
            put(out, i, load(source.field, start + i, given - i))
        return

    field = source.differences
    axis_stride = grid.channels * lines * n
    across = start + (sample + 1) * (grid.axes - 1) * axis_stride
    down = across - axis_stride
    deep = down - axis_stride
    z, y = divmod(line, grid.height)
    up = n * (-1 if y else grid.height - 1)
    back = grid.height * n * (-1 if z else grid.depth - 1)
    for i in range(0, n, WIDTH):
        value = load(field, across + i - 1, n - i) - load(field, across + i, n - i)
        if i == 0:  # Before column 0 lies the end of another line.
            value = head(load(field, across + n - 1, 1) - load(field, across, 1), value, 1)
        value += load(field, down + i + up, n - i) - load(field, down + i, n - i)
        if grid.axes == 3:
            value += load(field, deep + i + back, n - i) - load(field, deep + i, n - i)
        if given:
            value += load(source.field, start + i, n - i)
        put(out, i, value)


@routine
def _lines(grid: Grid, task: int, half: int) -> tuple[int, int]:
    """Where a half of a block starts in the field, and how many of the channel's lines are left."""
    channel, block = divmod(task, grid.blocks)
    line = block * ELEMENT + half * WIDTH
    count = grid.depth * grid.height
    return (channel * count + line) * grid.width, count - line


@routine
def _in_spectrum(grid: Grid, task: int) -> int:
    """Where a block starts in its first strip."""
    channel, block = divmod(task, grid.blocks)
    channel = channel // grid.channels * grid.spectra + grid.first + channel % grid.channels
    return (channel * grid.strips * grid.blocks + block) * ELEMENT * ELEMENT


@routine
def _place_of(part: int) -> int:
    """In a block of a strip: the real and imaginary parts of one half, then those of the other."""
    return part // 2 * WIDTH * ELEMENT + part % 2 * WIDTH


@routine
def _pull_apart(squares: Rows, lanes: Rows, plan: Plan, lowest: int) -> None:
    """With ``Z`` the spectrum of ``a + ib``, ``2A[k] = Z[k] + conj Z[−k]``, and ``2iB[k]`` is the
    difference."""
    n = len(plan.positions)
    for lane in range(WIDTH):
        k = min(lowest + lane, n // 2)
        here = plan.positions[k] * ELEMENT
        opposite = plan.positions[n - k if k else 0] * ELEMENT
        real, imaginary = get(lanes, here), get(lanes, here + WIDTH)
        other_real, other_imaginary = get(lanes, opposite), get(lanes, opposite + WIDTH)
        put(squares[0], lane * WIDTH, 0.5 * (real + other_real))
        put(squares[1], lane * WIDTH, 0.5 * (imaginary - other_imaginary))
        put(squares[2], lane * WIDTH, 0.5 * (imaginary + other_imaginary))
        put(squares[3], lane * WIDTH, 0.5 * (other_real - real))


@routine
def _put_together(lanes: Rows, squares: Rows, plan: Plan, lowest: int) -> None:
    n = len(plan.positions)
    for lane in range(min(WIDTH, n // 2 + 1 - lowest)):
        k = lowest + lane
        here = plan.positions[k] * ELEMENT
        opposite = plan.positions[n - k if k else 0] * ELEMENT
        a_real, a_imaginary = get(squares[0], lane * WIDTH), get(squares[1], lane * WIDTH)
        b_real, b_imaginary = get(squares[2], lane * WIDTH), get(squares[3], lane * WIDTH)
        put(lanes, opposite, a_real + b_imaginary)
        put(lanes, opposite + WIDTH, b_real - a_imaginary)
        put(lanes, here, a_real - b_imaginary)
        put(lanes, here + WIDTH, b_real + a_imaginary)
