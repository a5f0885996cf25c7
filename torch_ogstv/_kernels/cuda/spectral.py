"""ADMM's solves: cuFFT's transforms, and between them one launch that forms its own divisor."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._terms.blur import half_spectrum
from ..._terms.fields import absent, last_axes
from ..._terms.operands import Filter, Smoother
from ..constants import axis_spectra, difference_spectra
from ..portable.second_order import empty_parts
from .launch import Block, Blocks, Integer, Pointer, blocks, launch

_BLOCK = 1024


class Matrix(NamedTuple):
    """``DᵀD + weight·|transfer|² + rest``, unless its inverse is given as the ``gain``."""

    gain: Any
    weight: Any = None  # (B,)
    rest: Any = None  # (B,)
    transfer: Any = None  # as pairs of reals


def smooth(rhs: Tensor, smoother: Smoother, axes: int) -> Tensor:
    return solved([rhs], Matrix(None, smoother.shift), axes)[0]


def circulant(
    direct: Tensor, blurred: Tensor | None, factors: Filter, axes: int
) -> tuple[Tensor, Tensor]:
    if factors.transfer is None:
        return solved([direct], Matrix(factors.gain), axes)[0], absent(direct)
    matrix = Matrix(factors.gain, transfer=torch.view_as_real(factors.transfer.resolve_conj()))
    x, seen = solved(
        [direct, torch.zeros_like(direct) if blurred is None else blurred], matrix, axes
    )
    assert seen is not None
    return x, seen


def solved(
    sides: Tensor | Sequence[Tensor], matrix: Matrix, axes: int, apart: bool = True
) -> tuple[Tensor, Tensor | None]:
    """``x`` for the direct right side; and if there is a blurred one too, the blur of ``x``.

    Fields that lie side by side take one transform. An operator's results must lie ``apart``.
    """
    dims, (batch, channels, *space) = last_axes(axes), sides[0].shape
    if isinstance(sides, Tensor):
        spectra = list(torch.fft.rfftn(sides, dim=dims).contiguous())
    else:
        spectra = [torch.fft.rfftn(side, dim=dims).contiguous() for side in sides]
    joint = None if apart else spectra[0].new_empty(len(spectra), *spectra[0].shape)
    direct, blurred = (*map(torch.view_as_real, spectra), None)[:2]
    outs = (*map(torch.view_as_real, spectra if joint is None else joint), None)
    size = math.prod(spectra[0].shape[2:])
    gains, transfers = (1 if x is None else x.shape[1] for x in (matrix.gain, matrix.transfer))
    launch(
        _divide,
        batch * channels * blocks(size, _BLOCK),
        direct=direct,
        blurred=blurred,
        direct_out=outs[0],
        blurred_out=outs[1],
        matrix=matrix,
        waves=axis_spectra(sides[0], axes) if matrix.gain is None else None,
        size=size,
        rows=space[1],
        columns=spectra[0].shape[-1],
        volume=math.prod(space),
        CHANNELS=channels,
        GAINS=gains,
        TRANSFERS=transfers,
        BLOCK=_BLOCK,
    )
    inverse = functools.partial(torch.fft.irfftn, s=space[-axes:], norm="forward")
    x, *seen = (x.contiguous() for x in (map(inverse, spectra) if apart else inverse(joint)))
    return x, seen[0] if seen else None


def solve_jointly(
    sides: Tensor, blurred: Tensor | None, weight: Tensor, transfer: Tensor | None, mu: Tensor
) -> tuple[Tensor, ...]:
    batch, parts, _, height, width = sides.shape
    given = half_spectrum(sides, 2).contiguous()
    seen = None if blurred is None else half_spectrum(blurred, 2).contiguous()
    x, w = empty_parts(given)
    spectra = {"sides": given, "seen": seen, "x": x, "w": w, "transfer": transfer}
    size = height * given.shape[-1]
    launch(
        _divide_jointly,
        batch * parts // 3 * blocks(size, _BLOCK),
        **{name: None if z is None else torch.view_as_real(z) for name, z in spectra.items()},
        weight=weight,
        mu=mu,
        symbols=difference_spectra(sides),
        rows=height,
        columns=given.shape[-1],
        volume=height * width,
        CHANNELS=parts // 3,
        TRANSFERS=1 if transfer is None else transfer.shape[1],
        BLOCK=_BLOCK,
    )
    inverse = functools.partial(torch.fft.irfftn, s=(height, width), norm="forward")
    return tuple(absent(sides) if z is None else inverse(z).contiguous() for z in (x, w, seen))


@triton.jit
def _pairs(spectrum: Pointer, at: Block) -> Pointer:
    return spectrum + 2 * at[:, None] + tl.arange(0, 2)


@triton.jit
def _load(spectrum: Pointer, at: Block, live: Block) -> tuple[Block, Block]:
    real, imaginary = tl.split(tl.load(_pairs(spectrum, at), live[:, None], 0))
    return real, imaginary


@triton.jit(do_not_specialize=["size", "rows", "columns", "volume"])
def _divide(
    direct: Pointer,
    blurred: Pointer,
    direct_out: Pointer,
    blurred_out: Pointer,
    matrix: Matrix,
    waves: Pointer,
    size: Integer,
    rows: Integer,
    columns: Integer,
    volume: Integer,
    CHANNELS: tl.constexpr,
    GAINS: tl.constexpr,
    TRANSFERS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """A program takes a block of frequencies in one channel. The results may be the operands."""
    program = tl.program_id(0).to(tl.int64)
    plane = program // tl.cdiv(size, BLOCK)
    sample = plane // CHANNELS
    frequency = (program % tl.cdiv(size, BLOCK)).to(size.dtype) * BLOCK + tl.arange(0, BLOCK)
    live = frequency < size
    at = plane * size + frequency
    real, imaginary = _load(direct, at, live)
    if matrix.transfer is not None:
        cosine, sine = _load(
            matrix.transfer, (sample * TRANSFERS + plane % TRANSFERS) * size + frequency, live
        )
    if blurred is not None:
        other_real, other_imaginary = _load(blurred, at, live)
        real += cosine * other_real + sine * other_imaginary
        imaginary += cosine * other_imaginary - sine * other_real

    if matrix.gain is None:
        eigenvalue = tl.load(matrix.weight + sample)
        if matrix.transfer is not None:
            eigenvalue *= cosine * cosine + sine * sine
        if matrix.rest is not None:
            eigenvalue += tl.load(matrix.rest + sample)
        line = frequency // columns
        depth = size // columns // rows
        eigenvalue += tl.load(waves + line // rows, live, 1) + tl.load(waves + depth + line % rows)
        gain = 1 / ((eigenvalue + tl.load(waves + depth + rows + frequency % columns)) * volume)
    else:
        gain = tl.load(matrix.gain + (sample * GAINS + plane % GAINS) * size + frequency, live, 0)
    real *= gain
    imaginary *= gain
    tl.debug_barrier()
    tl.store(_pairs(direct_out, at), tl.join(real, imaginary), live[:, None])
    if blurred is not None:
        seen = tl.join(cosine * real - sine * imaginary, cosine * imaginary + sine * real)
        tl.store(_pairs(blurred_out, at), seen, live[:, None])


@triton.jit
def _plus_product(z: Blocks, factor: Blocks, other: Blocks, SIGN: tl.constexpr = 1) -> Blocks:
    """``z + factor·other`` for pairs of reals, or with a negative ``SIGN`` its conjugate's."""
    real = z[0] + factor[0] * other[0] - SIGN * factor[1] * other[1]
    return real, z[1] + factor[0] * other[1] + SIGN * factor[1] * other[0]


@triton.jit
def _scaled(factor: Block, z: Blocks) -> Blocks:
    return factor * z[0], factor * z[1]


@triton.jit
def _store(spectrum: Pointer, at: Block, z: Blocks, live: Block) -> None:
    tl.store(_pairs(spectrum, at), tl.join(z[0], z[1]), live[:, None])


@triton.jit(do_not_specialize=["rows", "columns", "volume"])
def _divide_jointly(
    sides: Pointer,
    seen: Pointer,
    x: Pointer,
    w: Pointer,
    transfer: Pointer,
    weight: Pointer,
    mu: Pointer,
    symbols: Pointer,
    rows: Integer,
    columns: Integer,
    volume: Integer,
    CHANNELS: tl.constexpr,
    TRANSFERS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """As `portable.solve_jointly`. It turns the blurred side, which is ``seen``, into the blur."""
    program, size = tl.program_id(0).to(tl.int64), rows * columns
    plane = program // tl.cdiv(size, BLOCK)
    sample = plane // CHANNELS
    frequency = (program % tl.cdiv(size, BLOCK)).to(size.dtype) * BLOCK + tl.arange(0, BLOCK)
    live = frequency < size
    row, column = symbols + frequency // columns % rows, symbols + rows + frequency % columns
    down = (tl.load(row), tl.load(row + rows + columns))
    across = (tl.load(column), tl.load(column + rows + columns))
    laplacian = -2 * (down[0] + across[0])
    ratio, curvature = tl.load(mu + sample), tl.load(weight + sample)
    kept = 1 / (1 + ratio * laplacian)

    at, pitch = plane * size + frequency, size.to(tl.int64) * CHANNELS
    image = _load(sides, at + 2 * sample * pitch, live)
    vertical = _load(sides, at + (2 * sample + 1) * pitch, live)
    horizontal = _load(sides, at + (2 * sample + 2) * pitch, live)
    if seen is not None:
        blur = _load(transfer, (sample * TRANSFERS + plane % TRANSFERS) * size + frequency, live)
        image = _plus_product(image, blur, _load(seen, at, live), -1)
        curvature *= blur[0] * blur[0] + blur[1] * blur[1]
    image = _plus_product(image, _scaled(kept, down), vertical, -1)
    image = _plus_product(image, _scaled(kept, across), horizontal, -1)
    image = _scaled(1 / (curvature + ratio * laplacian * laplacian * kept), image)
    vertical = _plus_product(vertical, down, image)
    horizontal = _plus_product(horizontal, across, image)
    potential = _plus_product(_plus_product((0, 0), down, vertical, -1), across, horizontal, -1)
    potential = _scaled(-0.5 * ratio * kept, potential)

    gain = 1 / ((1 + 0.5 * ratio * laplacian) * volume)
    _store(w, at + sample * pitch, _scaled(gain, _plus_product(vertical, down, potential)), live)
    at_across = at + (sample + 1) * pitch
    _store(w, at_across, _scaled(gain, _plus_product(horizontal, across, potential)), live)
    image = _scaled(1 / volume.to(ratio.dtype), image)
    _store(x, at, image, live)
    if seen is not None:
        tl.debug_barrier()
        _store(seen, at, _plus_product((0, 0), blur, image), live)
