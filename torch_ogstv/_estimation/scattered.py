"""Reading noise in signals, and in images whose gaps leave few whole blocks.

A block is a run of the values that are there, and a polynomial is fitted to it at their true
places. So slopes and curvature are not taken for noise, however far apart the values lie.
"""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._ops import readable

_SIGNAL_BLOCK = 8  # with a cubic
_IMAGE_BLOCK = 16  # with a quadratic
_ENOUGH_BLOCKS = 2048  # With fewer, they overlap, which steadies the estimate.
_DEGENERATE = 1e-3  # of a monomial: with less left, the places lie on a line or a conic


class Fits(NamedTuple):
    """``(B, blocks)``, with NaN for a block that is not whole."""

    structure: Tensor  # the size of the polynomial, less its mean
    residual: Tensor  # scaled so that its median is the deviation of white noise


def local_fits(field: Tensor) -> Fits:
    space = [n for n in field.shape[2:] if n > 1]
    values, places = _present(field.flatten(2), space)
    n = values.shape[-1]
    size = min(_SIGNAL_BLOCK if len(space) == 1 else _IMAGE_BLOCK, n)
    stride = size if n >= size * _ENOUGH_BLOCKS else max(size // 4, 1)
    blocks = values.unfold(-1, size, stride)
    blocks = blocks - blocks[..., :1]  # A flat block is then exactly zero.
    scale = blocks.abs().amax(-1, keepdim=True).clamp(min=torch.finfo(field.dtype).tiny)
    residual = blocks / scale

    offsets = [_centred(along.unfold(-1, size, stride), field.dtype) for along in places]
    basis = _polynomials(offsets, degree=size // 2 - 1 if len(space) == 1 else min(size // 8, 2))
    parts = [_dot(residual, polynomial) for polynomial in basis]
    for part, polynomial in zip(parts, basis, strict=True):
        residual = residual - part * polynomial
    freedom = size - sum(_dot(polynomial, polynomial) for polynomial in basis)
    median_of_chi_squared = freedom * (1 - 2 / (9 * freedom)) ** 3  # after Wilson and Hilferty
    structure = scale * sum(part.abs() for part in parts[1:])
    level = scale * (_dot(residual, residual) / median_of_chi_squared).sqrt()
    return Fits(structure.flatten(1), level.flatten(1))


def _present(rows: Tensor, space: list[int]) -> tuple[Tensor, list[Tensor]]:
    """The values that are there, followed by NaN, and their coordinates.

    They are taken along a Z-order curve, on which neighbours are near in the image too.
    """
    index = _z_order(space, rows.device)
    rows = rows[..., index]
    missing = rows.isnan()
    if not readable(missing) or missing.any():
        order = missing.to(torch.uint8).argsort(dim=-1, stable=True)
        rows, index = rows.gather(-1, order), index[order]
    return rows, [index // math.prod(space[axis + 1 :]) % n for axis, n in enumerate(space)]


def _z_order(space: list[int], device: torch.device) -> Tensor:
    """The flat indices of a grid's places, sorted by the interleaved bits of their coordinates."""
    coordinates = [torch.arange(n, device=device) for n in space]
    if len(space) == 1:
        return coordinates[0]
    key = torch.zeros((), dtype=torch.int64, device=device)
    bit_counts = [(n - 1).bit_length() for n in space]
    grids = torch.meshgrid(*coordinates, indexing="ij")
    for bit in reversed(range(max(bit_counts))):
        for grid, bits in zip(grids, bit_counts, strict=True):
            if bit < bits:
                key = 2 * key + (grid >> bit & 1)
    return key.flatten().argsort()


def _centred(places: Tensor, dtype: torch.dtype) -> Tensor:
    places = (places - places[..., :1]).to(dtype)
    places = places - places.mean(-1, keepdim=True)
    return places / places.abs().amax(-1, keepdim=True).clamp(min=1)


def _polynomials(offsets: list[Tensor], degree: int) -> list[Tensor]:
    """An orthonormal basis in each block, by Gram and Schmidt. One that is redundant is zero."""
    basis: list[Tensor] = []
    for order in range(degree + 1):
        for factors in itertools.combinations_with_replacement(offsets, order):
            monomial = torch.stack([torch.ones_like(offsets[0]), *factors]).prod(0)
            for other in basis:
                monomial = monomial - _dot(monomial, other) * other
            length = _dot(monomial, monomial).sqrt()
            basis.append(torch.where(length > _DEGENERATE, monomial / length, 0))
    return basis


def _dot(x: Tensor, other: Tensor) -> Tensor:
    return (x * other).sum(-1, keepdim=True)
