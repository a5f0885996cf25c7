"""What depends on shapes alone, made once for the fast kernels."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._terms import differences
from .._terms.operands import Steps
from .portable import fields


def laplacian_spectrum(like: Tensor, axes: int) -> Tensor:
    return _constant(_spectrum, like, like.shape[2:], axes).expand(len(like), -1, -1, -1, -1)


def decays(steps: Steps, like: Tensor) -> Tensor:
    return _constant(_decays, like, steps)


def _spectrum(like: Tensor, space: tuple[int, ...], axes: int) -> Tensor:
    return differences.laplacian_spectrum(like.expand(1, 1, *space), axes)


def _decays(like: Tensor, steps: Steps) -> Tensor:
    return fields.decays(steps, like)


def _constant(make: Callable[..., Tensor], like: Tensor, *sizes: Any) -> Tensor:
    """A CUDA graph must own what it reads, and each stream must make its own."""
    if like.is_cuda and torch.cuda.is_current_stream_capturing():
        return make(like.new_empty(()), *sizes)
    stream = torch.cuda.current_stream(like.device).stream_id if like.is_cuda else None
    return _remembered(make, like.dtype, like.device, stream, *sizes)


@functools.lru_cache(16)
def _remembered(
    make: Callable[..., Tensor], dtype: torch.dtype, device: torch.device, _: object, *sizes: Any
) -> Tensor:
    return make(torch.empty((), dtype=dtype, device=device), *sizes)
