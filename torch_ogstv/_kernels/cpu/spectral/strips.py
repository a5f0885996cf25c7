"""The pass over the strips of a spectrum, which solves. A task is a strip."""

from typing import NamedTuple

from ..averages import average_elements, share_kept
from ..jit import kernel, routine
from ..launch import Array
from ..registers import WIDTH, full, get, load, put
from ..rows import Rows, aligned, rows_in
from ..vectors import deinterleave
from . import fft
from .fft import ELEMENT, Plan
from .lines import Grid

_COLUMNS = 16  # that are copied together


class Factors(NamedTuple):
    """A `Filter`, as flat arrays. ``transfer`` has real and imaginary parts by turns."""

    gain: Array
    transfer: Array
    shared: int  # how many consecutive channels have the same factors


class Eigenvalues(NamedTuple):
    """A `Smoother`, as flat arrays."""

    shift: Array
    laplacian: Array  # where the frequency along the columns is zero
    least_rate: float


@kernel
def smooth(
    first: int, last: int, grid: Grid, plan: Plan, eigenvalues: Eigenvalues, spectrum: Array
) -> None:
    """``plan`` is for the depth."""
    length = grid.blocks * ELEMENT * ELEMENT
    plane = grid.height * ELEMENT
    half_width = grid.width // 2 + 1
    work = aligned(1, fft.LARGEST_RADIX * ELEMENT, 0, spectrum)
    columns = aligned(_COLUMNS, grid.depth * ELEMENT, ELEMENT, spectrum)
    for task in range(first, last):
        channel, index = divmod(task, grid.strips)
        strip = rows_in(spectrum, task * length, 0, 1)
        shift = eigenvalues.shift[channel // grid.channels]
        lowest = index * WIDTH
        _along_depth(strip, grid, plan, columns, work, False)
        for z in range(grid.depth):
            a = shift + load(eigenvalues.laplacian, z * half_width + lowest, half_width - lowest)
            keep = share_kept(a, eigenvalues.least_rate)
            gain = 1 / (grid.depth * grid.width) / a
            top = plan.positions[z] * plane
            average_elements(strip, top, ELEMENT, grid.height, keep, full(1, strip))
            average_elements(strip, top + plane - ELEMENT, -ELEMENT, grid.height, keep, gain)
        clear_filling(strip, grid)
        _along_depth(strip, grid, plan, columns, work, True)


@routine
def _along_depth(
    strip: Rows, grid: Grid, plan: Plan, columns: Rows, work: Rows, inverse: bool
) -> None:
    """On copies. A plane apart, a column's elements would all share a few sets of the cache."""
    plane = grid.height * ELEMENT
    for y in range(0, grid.height if grid.depth > 1 else 0, _COLUMNS):
        count = min(_COLUMNS, grid.height - y)
        for z in range(grid.depth):
            for k in range(count):
                _copy_element(columns[k], z * ELEMENT, strip, z * plane + (y + k) * ELEMENT)
        for k in range(count):
            if inverse:
                fft.inverse(columns[k], 0, ELEMENT, plan, work)
            else:
                fft.forward(columns[k], 0, ELEMENT, plan, work)
        for z in range(grid.depth):
            for k in range(count):
                _copy_element(strip, z * plane + (y + k) * ELEMENT, columns[k], z * ELEMENT)


@routine
def _copy_element(out: Rows, to: int, source: Rows, at: int) -> None:
    put(out, to, get(source, at))
    put(out, to + WIDTH, get(source, at + WIDTH))


@routine
def clear_filling(strip: Rows, grid: Grid) -> None:
    """The lines that fill up the last block hold their partners' rounding, which nothing scales."""
    for at in range(grid.depth * grid.height * ELEMENT, grid.blocks * ELEMENT * ELEMENT, WIDTH):
        put(strip, at, full(0, strip))


@kernel
def multiply(
    first: int,
    last: int,
    grid: Grid,
    plans: tuple[Plan, Plan],
    factors: Factors,
    spectra: tuple[Array, Array],
) -> None:
    """``plans`` are for the depth and the height."""
    length = grid.blocks * ELEMENT * ELEMENT
    work = aligned(1, fft.LARGEST_RADIX * ELEMENT, 0, factors.gain)
    columns = aligned(_COLUMNS, grid.depth * ELEMENT, ELEMENT, factors.gain)
    count = 2 if len(factors.transfer) else 1
    for task in range(first, last):
        for index in range(count):
            strip = rows_in(spectra[index], task * length, 0, 1)
            for z in range(grid.depth):
                fft.forward(strip, z * grid.height * ELEMENT, ELEMENT, plans[1], work)
            _along_depth(strip, grid, plans[0], columns, work, False)
        _apply_factors(spectra, task, length, grid, plans, factors)
        for index in range(count):
            strip = rows_in(spectra[index], task * length, 0, 1)
            clear_filling(strip, grid)
            _along_depth(strip, grid, plans[0], columns, work, True)
            for z in range(grid.depth):
                fft.inverse(strip, z * grid.height * ELEMENT, ELEMENT, plans[1], work)


@routine
def _apply_factors(
    spectra: tuple[Array, Array],
    task: int,
    length: int,
    grid: Grid,
    plans: tuple[Plan, Plan],
    factors: Factors,
) -> None:
    direct, blurred = spectra
    channel, strip = divmod(task, grid.strips)
    half_width = grid.width // 2 + 1
    count = half_width - strip * WIDTH
    for z in range(grid.depth):
        plane = channel // factors.shared * grid.depth + z
        for y in range(grid.height):
            source = (plane * grid.height + y) * half_width + strip * WIDTH
            line = plans[0].positions[z] * grid.height + plans[1].positions[y]
            at = task * length + line * ELEMENT
            gain = load(factors.gain, source, count)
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
