"""The linear solve of ADMM, with recursive filters in place of the FFT down the columns.

That FFT is strided, and costs several times the one along the rows. After the other transforms,
each column obeys ``(a + 2 − S − S⁻¹) x = f``, with ``S`` the circular shift. This operator is
``a`` times the inverses of two running averages, ``m ← m + rate·(f − m)``, one in each direction.
"""

import math

import numpy as np
import torch
from torch import Tensor

from .jit import inline, kernel
from .launch import Array, array, launch
from .simd import LANES, Vector, flush_denormals, full, load, scratch, store

_STRIP = 288  # floats of a row in one task


def smooth(rhs: Tensor, shift: Tensor, laplacian: Tensor, axes: int) -> Tensor:
    return solve_columns(rhs, column_diagonals(shift, laplacian))


def column_diagonals(shift: Tensor, laplacian: Tensor) -> Array:
    """``a`` for each sample, plane and column."""
    return array(shift[:, None, None] + laplacian[:, 0, :, 0])


def solve_columns(rhs: Tensor, diagonals: Array) -> Tensor:
    batch, channels, depth, _, width = rhs.shape
    spectrum = torch.fft.rfft(rhs.detach()).contiguous()
    if depth > 1:
        spectrum = torch.fft.fft(spectrum, dim=2).contiguous()
    planes = spectrum.numpy().view(diagonals.dtype)
    strips = math.ceil(planes.shape[-1] / _STRIP)
    launch(
        _filter,
        batch * channels * depth * strips,
        planes.size,
        planes,
        diagonals,
        strips,
        1 / width,
    )
    if depth > 1:
        spectrum = torch.fft.ifft(spectrum, dim=2)
    return torch.fft.irfft(spectrum, width, norm="forward").contiguous()


@kernel
def _filter(
    first: int, last: int, planes: Array, diagonals: Array, strips: int, scale: float
) -> None:
    flushed = flush_denormals(True)
    _, channels, depth, height, pitch = planes.shape
    values, lines = planes.reshape(-1), scratch(4, _STRIP + LANES, planes)
    rates, gains, means, weights = lines[0], lines[1], lines[2], lines[3]
    width = math.ceil(pitch / strips / LANES) * LANES
    for task in range(first, last):
        plane, start = task // strips, task % strips * width
        count, diagonal = (
            min(width, pitch - start),
            diagonals[plane // (channels * depth), plane % depth],
        )
        for i in range(count):
            a = np.float64(diagonal[(start + i) // 2])
            root = 1 + math.sqrt(1 + 4 / a)
            rates[i], gains[i] = root / (root + 2 / a), scale / a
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
                    store(
                        values,
                        at + i,
                        count - i,
                        mean * load(gains, i, LANES) if step < 0 else mean,
                    )
                at += step
    flush_denormals(flushed)


@inline
def _average(means: Array, rates: Array, i: int, value: Vector) -> Vector:
    mean = load(means, i, LANES)
    mean += load(rates, i, LANES) * (value - mean)
    store(means, i, LANES, mean)
    return mean
