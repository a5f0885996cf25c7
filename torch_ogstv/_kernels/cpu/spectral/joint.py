"""The pass over the strips for `portable.solve_jointly`. A task is one strip of a channel."""

from typing import NamedTuple

from ..jit import kernel, routine
from ..launch import Array
from ..registers import WIDTH, full, get, load, put
from ..rows import Rows, aligned, rows_in
from ..vectors import Vector, deinterleave, head, peek
from . import fft
from .fft import ELEMENT, Plan
from .lines import Grid
from .strips import clear_filling

Complex = tuple[Vector, Vector]


class System(NamedTuple):
    """As flat arrays. ``transfer`` has real and imaginary parts by turns."""

    weight: Array
    mu: Array
    symbols: Array  # `difference_spectra`
    transfer: Array
    shared: int  # how many consecutive channels have the same transfer function


@kernel
def solve(
    first: int, last: int, grid: Grid, plan: Plan, system: System, spectra: tuple[Array, Array]
) -> None:
    """The ``spectra`` are those of the three right sides, and of any blurred one."""
    length = grid.blocks * ELEMENT * ELEMENT
    part = grid.channels * grid.strips * length
    work = aligned(1, fft.LARGEST_RADIX * ELEMENT, 0, system.mu)
    count = 4 if len(system.transfer) else 3
    for task in range(first, last):
        sides = rows_in(spectra[0], task * length + task * length // part * 2 * part, part, 3)
        seen = rows_in(spectra[1], task * length, 0, 1)
        for index in range(count):
            fft.forward(sides[index] if index < 3 else seen, 0, ELEMENT, plan, work)
        _divide(sides, seen, grid, plan, system, task)
        for index in range(count):
            strip = sides[index] if index < 3 else seen
            clear_filling(strip, grid)
            fft.inverse(strip, 0, ELEMENT, plan, work)


@routine
def _divide(sides: Rows, seen: Rows, grid: Grid, plan: Plan, system: System, task: int) -> None:
    channel, strip = divmod(task, grid.strips)
    height, columns, lowest = grid.height, grid.width // 2 + 1, strip * WIDTH
    count, symbols, share = columns - lowest, system.symbols, 1 / (height * grid.width)
    mu, weight = system.mu[channel // grid.channels], system.weight[channel // grid.channels]
    across = (
        load(symbols, height + lowest, count),
        load(symbols, 2 * height + columns + lowest, count),
    )
    zero = full(0, symbols), full(0, symbols)
    for y in range(height):
        at = plan.positions[y] * ELEMENT
        down = zero[0] + peek(symbols, y), zero[0] + peek(symbols, height + columns + y)
        laplacian = -2 * (down[0] + across[0])
        bent = mu * laplacian
        kept, curvature, blur = 1 / (1 + bent), zero[0] + weight, zero
        x, vertical, horizontal = _get(sides[0], at), _get(sides[1], at), _get(sides[2], at)
        if len(system.transfer):
            source = 2 * ((channel // system.shared * height + y) * columns + lowest)
            blur = deinterleave(
                load(system.transfer, source, 2 * count),
                load(system.transfer, source + WIDTH, 2 * count - WIDTH),
            )
            x = _plus_conjugate(x, blur, _get(seen, at))
            curvature *= blur[0] * blur[0] + blur[1] * blur[1]
        divergence = _plus_conjugate(_plus_conjugate(zero, down, vertical), across, horizontal)
        gain = head(1 / (curvature + laplacian * bent / (1 + bent)), 0, count)
        x = gain * (x[0] + kept * divergence[0]), gain * (x[1] + kept * divergence[1])
        _put(sides[0], at, share, x)
        if len(system.transfer):
            _put(seen, at, share, _plus_product(zero, blur, x))

        # The divergence of the load plus Dx is that of the load plus Lx.
        half = 0.5 * mu * kept
        potential = (
            x[0] - half * (divergence[0] + laplacian * x[0]),
            x[1] - half * (divergence[1] + laplacian * x[1]),
        )
        gain = share / (1 + 0.5 * bent)
        _put(sides[1], at, gain, _plus_product(vertical, down, potential))
        _put(sides[2], at, gain, _plus_product(horizontal, across, potential))


@routine
def _get(strip: Rows, at: int) -> Complex:
    return get(strip, at), get(strip, at + WIDTH)


@routine
def _put(strip: Rows, at: int, factor: Vector | float, z: Complex) -> None:
    put(strip, at, factor * z[0])
    put(strip, at + WIDTH, factor * z[1])


@routine
def _plus_product(z: Complex, a: Complex, b: Complex) -> Complex:
    return z[0] + a[0] * b[0] - a[1] * b[1], z[1] + a[0] * b[1] + a[1] * b[0]


@routine
def _plus_conjugate(z: Complex, a: Complex, b: Complex) -> Complex:
    return _plus_product(z, (a[0], 0 - a[1]), b)
