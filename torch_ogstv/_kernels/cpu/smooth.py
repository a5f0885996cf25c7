"""The linear solve of ADMM, with recursive filters in place of the FFT down the columns.

That FFT is strided, and costs several times the one along the rows. After the other transforms,
each column obeys ``(a + 2 − S − S⁻¹) x = f``, with ``S`` the circular shift. This operator is
``a`` times the inverses of two running averages, ``m ← m + rate·(f − m)``, one in each direction.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..._terms.operands import Smoother
from .jit import kernel, routine
from .launch import Array, array, launch
from .planes import calls as planes
from .simd import LANES, full, load, scratch
from .vectors import Vector, store

_STRIP = 288  # floats of a row in one task


def smooth(rhs: Tensor, smoother: Smoother, axes: int) -> Tensor:
    if planes.fits_solve(rhs, axes):
        return planes.smooth(rhs, smoother)
    return solve_columns(rhs, column_diagonals(smoother))


def column_diagonals(smoother: Smoother) -> Array:
    """``a`` for each sample, plane and column."""
    return array(smoother.shift[:, None, None] + smoother.laplacian[:, 0, :, 0])


def solve_columns(rhs: Tensor, diagonals: Array) -> Tensor:
    batch, channels, depth, _, width = rhs.shape
    spectrum = torch.fft.rfft(rhs.detach()).contiguous()
    if depth > 1:
        spectrum = torch.fft.fft(spectrum, dim=2).contiguous()
    rows = spectrum.numpy().view(diagonals.dtype)
    strips = math.ceil(rows.shape[-1] / _STRIP)
    tasks = batch * channels * depth * strips
    launch(_filter, tasks, rows.size, rows, diagonals, strips, 1 / width)
    if depth > 1:
        spectrum = torch.fft.ifft(spectrum, dim=2)
    return torch.fft.irfft(spectrum, width, norm="forward").contiguous()


@kernel
def _filter(
    first: int, last: int, planes: Array, diagonals: Array, strips: int, scale: float
) -> None:
    """``planes (B, C, Z, H, pitch)`` has real and imaginary parts by turns along its rows.

    A task filters one strip of columns of one plane, in place.
    """
    _, channels, depth, height, pitch = planes.shape
    values = planes.reshape(-1)
    lines = scratch(4, _STRIP + LANES, planes)
    rates, gains, means, weights = lines[0], lines[1], lines[2], lines[3]
    width = math.ceil(pitch / strips / LANES) * LANES
    for task in range(first, last):
        plane, strip = divmod(task, strips)
        start = strip * width
        count = min(width, pitch - start)
        diagonal = diagonals[plane // (channels * depth), plane % depth]
        for i in range(count):
            a = np.float64(diagonal[(start + i) // 2])
            root = 1 + math.sqrt(1 + 4 / a)
            rates[i] = root / (root + 2 / a)
            gains[i] = scale / a
        # The first column forgets most slowly. Rows further back than this are below rounding.
        forgetting = math.log(np.finfo(planes.dtype).eps) / math.log1p(-min(rates[0], 0.5))
        memory = int(forgetting) + 1 if forgetting < height else height

        for step, end in ((pitch, height), (-pitch, -1)):
            # An average of the rows before the first, around the edge, starts the recursion.
            at = plane * height * pitch + start + end * pitch - memory * step
            means[:] = weights[:] = 0
            for _ in range(memory):
                for i in range(0, count, LANES):
                    _average(means, rates, i, load(values, at + i, count - i))
                    _average(weights, rates, i, full(1, values))
                at += step
            for i in range(0, count, LANES):
                store(means, i, LANES, load(means, i, LANES) / load(weights, i, LANES))
            at -= height * step
            for _ in range(height):
                for i in range(0, count, LANES):
                    mean = _average(means, rates, i, load(values, at + i, count - i))
                    if step < 0:
                        mean *= load(gains, i, LANES)
                    store(values, at + i, count - i, mean)
                at += step


@routine
def _average(means: Array, rates: Array, i: int, value: Vector) -> Vector:
    mean = load(means, i, LANES)
    mean += load(rates, i, LANES) * (value - mean)
    store(means, i, LANES, mean)
    return mean
