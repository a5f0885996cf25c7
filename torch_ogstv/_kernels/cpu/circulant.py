"""ADMM's solves, as products in the Fourier domain.

A channel's half spectrum is cut into *strips* of one vector of frequencies along the rows. A strip
is contiguous, with an `fft.ELEMENT` for each line of the channel. There are three passes:

1. Two vectors' worth of lines are transposed into the lanes, as real and imaginary parts, and
   transformed. Their spectra are pulled apart, and transposed into the strips.
2. Each strip is transformed along the other axes, multiplied, and transformed back.
3. The first pass is undone.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._terms.fields import empty
from ..._terms.operands import Filter, Smoother
from .. import portable
from ..portable.gradients import absent
from . import fft
from .fft import ELEMENT, Plan
from .jit import kernel, routine
from .launch import Array, Launcher, flat
from .planes import calls as planes
from .registers import WIDTH, full, get, load, put, transpose
from .rows import Rows, aligned, rows_in
from .vectors import deinterleave, head, store

_SQUARE = WIDTH * WIDTH


class _Grid(NamedTuple):
    depth: int
    height: int
    width: int
    blocks: int  # of 2·WIDTH lines, in a channel
    strips: int
    channels: int
    axes: int


class _Source(NamedTuple):
    """``scale·field + Dᵀdifferences``, with a scale for each sample. Absent ones are empty."""

    field: Array
    scale: Array
    differences: Array


class _Factors(NamedTuple):
    """A `Filter` or a `Smoother`, as flat arrays. Absent ones are empty."""

    gain: Array  # with a shift, the Laplacian's eigenvalues
    transfer: Array  # real and imaginary parts by turns
    shift: Array
    shared: int  # how many consecutive channels have the same gain

    @staticmethod
    def of(factors: Filter | Smoother, like: Tensor) -> "_Factors":
        batch, channels = like.shape[:2]
        none = flat(None, like)
        if isinstance(factors, Smoother):
            laplacian = flat(factors.laplacian[0], like)
            return _Factors(laplacian, none, flat(factors.shift, like), shared=batch * channels)
        transfer = None if factors.transfer is None else torch.view_as_real(factors.transfer)
        shared = channels // factors.gain.shape[1]
        return _Factors(flat(factors.gain, like), flat(transfer, like), none, shared)


class Transform:
    """The passes for fields of one shape, with their memory."""

    def __init__(self, like: Tensor, factors: Filter | Smoother, axes: int) -> None:
        batch, channels, depth, height, width = like.shape
        blocks = math.ceil(depth * height / ELEMENT)
        strips = math.ceil((width // 2 + 1) / WIDTH)
        self.grid = _Grid(depth, height, width, blocks, strips, channels, axes)
        self.absent = flat(None, like)
        size = batch * channels * strips * blocks * ELEMENT * ELEMENT
        self.direct = flat(like.new_empty(size), like)
        self.factors = _Factors.of(factors, like)
        self.blurred = (
            flat(like.new_empty(size), like) if len(self.factors.transfer) else self.absent
        )
        self.plans = tuple(fft.make_plan(n, self.direct.dtype) for n in (depth, height, width))
        self.from_rows = Launcher(_from_rows, batch * channels * blocks, 2 * like.numel())
        self.to_rows = Launcher(_to_rows, batch * channels * blocks, 2 * like.numel())
        self.in_strips = Launcher(_multiply, batch * channels * strips, 2 * like.numel())

    def take_direct(self, field: Array, differences: Array) -> None:
        source = _Source(field, self.absent, differences)
        self.from_rows(self.grid, self.plans[2], source, self.direct)

    def take_blurred(self, field: Array, scale: Array) -> None:
        source = _Source(field, scale, self.absent)
        self.from_rows(self.grid, self.plans[2], source, self.blurred)

    def multiply(self) -> None:
        self.in_strips(self.grid, self.plans[:2], self.factors, (self.direct, self.blurred))

    def give(self, field: Array, spectrum: Array) -> None:
        self.to_rows(self.grid, self.plans[2], field, spectrum)


def transformable(like: Tensor) -> bool:
    return all(max(fft.radices_of(n), default=1) <= fft.LARGEST_RADIX for n in like.shape[2:])


def smooth(rhs: Tensor, smoother: Smoother, axes: int) -> Tensor:
    if planes.fits_solve(rhs, axes):
        return planes.smooth(rhs, smoother)
    if not transformable(rhs):
        return portable.smooth(rhs, smoother, axes)
    x, _ = _solve(Transform(rhs, smoother, axes), rhs, None)
    return x


def circulant(
    direct: Tensor, blurred: Tensor | None, factors: Filter, axes: int
) -> tuple[Tensor, Tensor]:
    if not transformable(direct):
        return portable.circulant(direct, blurred, factors, axes)
    return _solve(Transform(direct, factors, axes), direct, blurred)


def _solve(transform: Transform, direct: Tensor, blurred: Tensor | None) -> tuple[Tensor, Tensor]:
    transform.take_direct(flat(direct, direct), transform.absent)
    if blurred is not None:
        transform.take_blurred(flat(blurred, direct), transform.absent)
    transform.multiply()
    x = empty(direct)
    transform.give(flat(x, x), transform.direct)
    if blurred is None:
        return x, absent(x)
    blurred_x = empty(direct)
    transform.give(flat(blurred_x, x), transform.blurred)
    return x, blurred_x


@kernel
def _from_rows(
    first: int, last: int, grid: _Grid, plan: Plan, source: _Source, spectrum: Array
) -> None:
    """A task is a block of lines."""
    n = grid.width
    pitch = (n // ELEMENT + 1) * ELEMENT + WIDTH
    staged = aligned(WIDTH, pitch, 0, spectrum)
    lanes = aligned(1, (n + WIDTH) * ELEMENT, 0, spectrum)
    squares = aligned(4, _SQUARE, 0, spectrum)
    work = aligned(1, fft.LARGEST_RADIX * ELEMENT, 0, spectrum)
    for task in range(first, last):
        channel, block = divmod(task, grid.blocks)
        for half in range(2):
            for line in range(WIDTH):
                _stage(staged[line], grid, source, channel, block * ELEMENT + half * WIDTH + line)
            for column in range(0, n, WIDTH):
                transpose(lanes, column * ELEMENT + half * WIDTH, ELEMENT, staged, column, pitch)
        fft.forward(lanes, 0, ELEMENT, plan, work)
        for strip in range(grid.strips):
            _pull_apart(squares, lanes, plan, strip * WIDTH)
            at = _in_spectrum(grid, task, strip)
            for part in range(4):
                transpose(spectrum, at + _place_of(part), ELEMENT, squares[part], 0, WIDTH)


@kernel
def _to_rows(first: int, last: int, grid: _Grid, plan: Plan, field: Array, spectrum: Array) -> None:
    n = grid.width
    lanes = aligned(1, (n + WIDTH) * ELEMENT, 0, field)
    squares = aligned(4, _SQUARE, 0, field)
    work = aligned(1, fft.LARGEST_RADIX * ELEMENT, 0, field)
    for task in range(first, last):
        for strip in range(grid.strips):
            at = _in_spectrum(grid, task, strip)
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
def _stage(out: Rows, grid: _Grid, source: _Source, channel: int, line: int) -> None:
    """One line of the source, or zeros if the channel has ended."""
    n = grid.width
    lines = grid.depth * grid.height
    count = n if line < lines else 0
    sample = channel // grid.channels
    start = (channel * lines + line) * n
    scale = source.scale[sample] if len(source.scale) else 1
    given = count if len(source.field) else 0
    if count == 0 or len(source.differences) == 0:
        for i in range(0, n, WIDTH):
            put(out, i, scale * load(source.field, start + i, given - i))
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
            value += scale * load(source.field, start + i, n - i)
        put(out, i, value)


@routine
def _lines(grid: _Grid, task: int, half: int) -> tuple[int, int]:
    """Where a half of a block starts in the field, and how many of the channel's lines are left."""
    channel, block = divmod(task, grid.blocks)
    line = block * ELEMENT + half * WIDTH
    count = grid.depth * grid.height
    return (channel * count + line) * grid.width, count - line


@routine
def _in_spectrum(grid: _Grid, task: int, strip: int) -> int:
    channel, block = divmod(task, grid.blocks)
    return ((channel * grid.strips + strip) * grid.blocks + block) * ELEMENT * ELEMENT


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


@kernel
def _multiply(
    first: int,
    last: int,
    grid: _Grid,
    plans: tuple[Plan, Plan],
    factors: _Factors,
    spectra: tuple[Array, Array],
) -> None:
    """A task is a strip."""
    length = grid.blocks * ELEMENT * ELEMENT
    work = aligned(1, fft.LARGEST_RADIX * ELEMENT, 0, factors.gain)
    count = 2 if len(factors.transfer) else 1
    for task in range(first, last):
        for index in range(count):
            strip = rows_in(spectra[index], task * length, 0, 1)
            for z in range(grid.depth):
                fft.forward(strip, z * grid.height * ELEMENT, ELEMENT, plans[1], work)
            for y in range(grid.height if grid.depth > 1 else 0):
                fft.forward(strip, y * ELEMENT, grid.height * ELEMENT, plans[0], work)
        _apply_factors(spectra, task, length, grid, plans, factors)
        for index in range(count):
            strip = rows_in(spectra[index], task * length, 0, 1)
            # The lines that fill up the last block hold their partners' rounding, unscaled.
            for at in range(grid.depth * grid.height * ELEMENT, length, WIDTH):
                put(strip, at, full(0, strip))
            for y in range(grid.height if grid.depth > 1 else 0):
                fft.inverse(strip, y * ELEMENT, grid.height * ELEMENT, plans[0], work)
            for z in range(grid.depth):
                fft.inverse(strip, z * grid.height * ELEMENT, ELEMENT, plans[1], work)


@routine
def _apply_factors(
    spectra: tuple[Array, Array],
    task: int,
    length: int,
    grid: _Grid,
    plans: tuple[Plan, Plan],
    factors: _Factors,
) -> None:
    direct, blurred = spectra
    channel, strip = divmod(task, grid.strips)
    half_width = grid.width // 2 + 1
    count = half_width - strip * WIDTH
    shift = factors.shift[channel // grid.channels] if len(factors.shift) else 0
    volume = grid.depth * grid.height * grid.width
    for z in range(grid.depth):
        plane = channel // factors.shared * grid.depth + z
        for y in range(grid.height):
            source = (plane * grid.height + y) * half_width + strip * WIDTH
            line = plans[0].positions[z] * grid.height + plans[1].positions[y]
            at = task * length + line * ELEMENT
            gain = load(factors.gain, source, count)
            if len(factors.shift):
                gain = (1 / volume) / (gain + shift)
            real, imaginary = get(direct, at), get(direct, at + WIDTH)
            if len(factors.transfer) == 0:
                put(direct, at, gain * real)
                put(direct, at + WIDTH, gain * imaginary)
                continue
            h_real, h_imaginary = deinterleave(
                load(factors.transfer, 2 * source, 2 * count),
                load(factors.transfer, 2 * source + WIDTH, 2 * count - WIDTH),
            )
            b_real, b_imaginary = get(blurred, at), get(blurred, at + WIDTH)
            real = gain * (real + h_real * b_real + h_imaginary * b_imaginary)
            imaginary = gain * (imaginary + h_real * b_imaginary - h_imaginary * b_real)
            put(direct, at, real)
            put(direct, at + WIDTH, imaginary)
            put(blurred, at, h_real * real - h_imaginary * imaginary)
            put(blurred, at + WIDTH, h_real * imaginary + h_imaginary * real)
