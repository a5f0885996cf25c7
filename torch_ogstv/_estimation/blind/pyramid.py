"""Images ``(C, H, W)`` at half the size, and back."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ..._terms.fields import add_up, beside


def halved(x: Tensor) -> Tensor:
    """As by an antialiased `interpolate`, whose gradient on CUDA is not deterministic."""
    return _half_the_rows(_half_the_rows(x).mT.contiguous()).mT.contiguous()


def _half_the_rows(x: Tensor) -> Tensor:
    n = x.shape[1]
    ratio = n / ((n + 1) // 2)
    centres = (torch.arange((n + 1) // 2, dtype=torch.float64, device="cpu") + 0.5) * ratio - 0.5
    rows = (centres - ratio).floor() + torch.arange(1, 5, device="cpu")[:, None]
    weights = (1 - (rows - centres).abs() / ratio).relu() * (rows >= 0) * (rows < n)
    weights = beside(weights / weights.sum(0), x, x.dtype)
    taps = zip(weights, beside(rows.clamp(0, n - 1), x, torch.int64), strict=True)
    return add_up([weight[:, None] * x.index_select(1, row) for weight, row in taps])


def enlarged(x: Tensor, size: Sequence[int]) -> Tensor:
    return interpolate(x[None], list(size), mode="bilinear")[0]


def pyramid(x: Tensor, levels: int) -> list[Tensor]:
    images = [x]
    while len(images) < levels:
        images.append(halved(images[-1]))
    return images
