"""Launching the passes."""

import functools
import math

import torch
from torch import Tensor

from ...._terms.fields import absent, empty
from ...._terms.operands import Filter, Smoother
from ... import portable
from ...constants import difference_spectra
from ...portable.second_order import empty_parts
from ..jit import Kernel
from ..launch import Array, Launcher, flat, launch
from ..planes import calls as planes
from ..registers import WIDTH
from . import fft, joint, lines, strips
from .fft import ELEMENT


class Transform:
    """The passes for fields of one shape, with their memory."""

    def __init__(self, like: Tensor, factors: Filter | Smoother, axes: int) -> None:
        batch, channels = like.shape[:2]
        self.grid = _grid(like, axes)
        blocks, strip_count = self.grid.blocks, self.grid.strips
        self.absent = flat(None, like)
        self.direct = _spectrum(like, self.grid)
        self.blurred = self.absent
        deep, down, self.across = (fft.make_plan(n, self.direct.dtype) for n in like.shape[2:])

        self.operands: tuple[object, ...]
        if isinstance(factors, Smoother):
            solver = strips.smooth
            self.operands = (deep, _eigenvalues(factors), self.direct)
        else:
            solver = strips.multiply
            if factors.transfer is not None:
                self.blurred = _spectrum(like, self.grid)
            self.operands = ((deep, down), _factors(factors, channels), (self.direct, self.blurred))

        work = 2 * like.numel()
        self.from_rows = Launcher(lines.from_rows, batch * channels * blocks, work)
        self.to_rows = Launcher(lines.to_rows, batch * channels * blocks, work)
        self.in_strips = Launcher(solver, batch * channels * strip_count, work)

    def take_direct(self, field: Array, differences: Array) -> None:
        self.from_rows(self.grid, self.across, lines.Source(field, differences), self.direct)

    def take_blurred(self, field: Array) -> None:
        self.from_rows(self.grid, self.across, lines.Source(field, self.absent), self.blurred)

    def solve(self, x: Array, blurred: Array) -> None:
        """Fill ``x`` and, unless that is empty, its blur."""
        self.in_strips(self.grid, *self.operands)
        self.to_rows(self.grid, self.across, x, self.direct)
        if len(blurred):
            self.to_rows(self.grid, self.across, blurred, self.blurred)


def _grid(like: Tensor, axes: int) -> lines.Grid:
    _, channels, depth, height, width = like.shape
    blocks, strip_count = math.ceil(depth * height / ELEMENT), math.ceil((width // 2 + 1) / WIDTH)
    return lines.Grid(depth, height, width, blocks, strip_count, channels, axes, 0, channels)


def _spectrum(like: Tensor, grid: lines.Grid) -> Array:
    size = len(like) * grid.channels * grid.strips * grid.blocks * ELEMENT * ELEMENT
    return flat(like.new_empty(size), like)


def _eigenvalues(smoother: Smoother) -> strips.Eigenvalues:
    shift = smoother.shift
    laplacian = flat(smoother.laplacian[0, 0, :, 0], shift)
    return strips.Eigenvalues(flat(shift, shift), laplacian, torch.finfo(shift.dtype).eps)


def _factors(factors: Filter, channels: int) -> strips.Factors:
    gain = factors.gain
    transfer = None if factors.transfer is None else torch.view_as_real(factors.transfer)
    return strips.Factors(flat(gain, gain), flat(transfer, gain), channels // gain.shape[1])


def transformable(like: Tensor) -> bool:
    return all(map(_has_small_factors, like.shape[2:]))


@functools.lru_cache(256)
def _has_small_factors(n: int) -> bool:
    return max(fft.radices_of(n), default=1) <= fft.LARGEST_RADIX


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
        transform.take_blurred(flat(blurred, direct))
    x, blurred_x = empty(direct), absent(direct) if blurred is None else empty(direct)
    transform.solve(flat(x, x), flat(blurred_x, x))
    return x, blurred_x


def solve_jointly(
    sides: Tensor, blurred: Tensor | None, weight: Tensor, transfer: Tensor | None, mu: Tensor
) -> tuple[Tensor, ...]:
    if not transformable(sides):
        return portable.solve_jointly(sides, blurred, weight, transfer, mu)
    (x, w), nothing = empty_parts(sides), flat(None, sides)
    grid, seen = _grid(x, 2), absent(x) if blurred is None else empty(x)
    down, across = (fft.make_plan(n, nothing.dtype) for n in x.shape[3:])

    def along_rows(kernel: Kernel, field: Tensor, part: lines.Grid, *operands: object) -> None:
        tasks = len(x) * part.channels * part.blocks
        launch(kernel, tasks, 2 * field.numel(), part, across, *operands)

    whole = _grid(sides, 2)
    spectra = _spectrum(x, whole), nothing if blurred is None else _spectrum(x, grid)
    along_rows(lines.from_rows, sides, whole, lines.Source(flat(sides, x), nothing), spectra[0])
    if blurred is not None:
        along_rows(lines.from_rows, x, grid, lines.Source(flat(blurred, x), nothing), spectra[1])
    pairs = None if transfer is None else torch.view_as_real(transfer)
    arrays = (flat(each, x) for each in (weight, mu, difference_spectra(x), pairs))
    system = joint.System._make((*arrays, 1 if pairs is None else grid.channels // pairs.shape[1]))
    tasks = len(x) * grid.channels * grid.strips
    launch(joint.solve, tasks, 2 * sides.numel(), grid, down, system, spectra)
    for field, first in ((x, 0), (w, grid.channels)):
        part = whole._replace(channels=field.shape[1], first=first)
        along_rows(lines.to_rows, field, part, flat(field, x), spectra[0])
    if blurred is not None:
        along_rows(lines.to_rows, x, grid, flat(seen, x), spectra[1])
    return x, w, seen
