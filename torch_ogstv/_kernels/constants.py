"""What depends on shapes alone, made once for the fast kernels."""

import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._terms import differences
from .._terms.operands import Steps
from .portable import fields


def laplacian_spectrum(like: Tensor, axes: int) -> Tensor:
    return _constant(_spectrum, like, like.shape[2:], axes).expand(like.shape[0], -1, -1, -1, -1)


def axis_spectra(like: Tensor, axes: int) -> Tensor:
    """The terms of `laplacian_spectrum` for Z, H and W, one after another."""
    return _constant(_axis_spectra, like, like.shape[2:], axes)


def difference_spectra(like: Tensor) -> Tensor:
    return _constant(_difference_spectra, like, like.shape[2:])


def hartley_tables(like: Tensor, side: int) -> Tensor:
    """For planes: Hartley's matrices for both axes, and the Laplacian's spectrum in their basis."""
    return _constant(_hartley, like, like.shape[-2:], side)


def decays(steps: Steps, like: Tensor) -> Tensor:
    return _constant(_decays, like, steps)


class _Place(NamedTuple):
    """A stream makes its own constants, so that it never reads one that is still being made."""

    dtype: torch.dtype
    device: torch.device
    stream: int | None

    def like(self, *shape: int) -> Tensor:
        return torch.empty((), dtype=self.dtype, device=self.device).expand(shape)


@functools.lru_cache(4)  # Each is half as large as a channel of its field.
def _spectrum(place: _Place, space: tuple[int, ...], axes: int) -> Tensor:
    return differences.laplacian_spectrum(place.like(1, 1, *space), axes)


@functools.lru_cache(64)
def _axis_spectra(place: _Place, space: tuple[int, ...], axes: int) -> Tensor:
    whole = differences.laplacian_spectrum(place.like(1, 1, *space), axes)[0, 0]
    return torch.cat([whole[:, 0, 0], whole[0, :, 0], whole[0, 0]])


@functools.lru_cache(64)
def _difference_spectra(place: _Place, space: tuple[int, ...]) -> Tensor:
    return differences.difference_spectra(place.like(*space))


@functools.lru_cache(64)
def _hartley(place: _Place, shape: tuple[int, ...], side: int) -> Tensor:
    """Each is padded to a square of this side."""
    k = torch.arange(side, dtype=torch.float64, device=place.device)
    angles = [(2 * math.pi / n) * (k[:, None] * k % n) for n in shape]
    matrices = [
        (angle.cos() + angle.sin()) * (k[:, None].maximum(k) < n) / math.sqrt(n)
        for angle, n in zip(angles, shape, strict=True)
    ]
    down, across = (4 * (math.pi / n * k).sin().square() for n in shape)
    return torch.stack([*matrices, down[:, None] + across]).to(place.dtype)


@functools.lru_cache(256)
def _decays(place: _Place, steps: Steps) -> Tensor:
    return fields.decays(steps, place.like())


def _constant(make: Any, like: Tensor, *sizes: Any) -> Tensor:
    stream = None
    if like.is_cuda and torch.cuda.is_current_stream_capturing():
        make = make.__wrapped__  # A graph has to own what it reads.
    elif like.is_cuda:
        stream = torch.cuda.current_stream(like.device).stream_id
    constant: Tensor = make(_Place(like.dtype, like.device, stream), *sizes)
    return constant
