"""Estimating the level of white noise."""

import math

import torch
from torch import Tensor

from ._layout import Layout

_MEDIAN_OF_NORMAL = 0.6745  # of the absolute value


def estimate_noise(y: Tensor, axes: int = 2) -> Tensor:
    """The standard deviation of the white noise in each signal (``axes=1``), image or volume.

    It takes the median size of the high frequencies in small blocks, which edges and outliers
    hardly move. Only the half of the blocks with the weakest low frequencies counts, which leaves
    out texture and, as white noise is independent across frequencies, adds no bias. Blocks that
    hold NaN, and saturated regions, are left out too.

    Returns:
        A tensor without a gradient, whose last ``axes`` axes have size one, so that it broadcasts
        against ``y``. For complex ``y`` it is the deviation of the real and of the imaginary part.

    >>> estimate_noise(0.1 * torch.randn(2, 256, 256)).round(decimals=2).flatten()
    tensor([0.1000, 0.1000])
    """
    if axes not in (1, 2, 3):
        raise ValueError(f"axes is {axes!r}; pass 1 for signals, 2 for images or 3 for volumes.")
    layout = Layout(y, axes, complex_ok=True)
    return noise_level(layout.field).view(*layout.batch_shape, *[1] * axes)


def noise_level(field: Tensor) -> Tensor:
    """`estimate_noise` for each sample of a field ``(B, C, Z, H, W)``."""
    field = field.detach()
    if field.numel() == 0 or math.prod(field.shape[2:]) == 1:
        return field.new_zeros(len(field))
    side = 8 if field.shape[2:4] == (1, 1) else 4
    blocks, basis, frequency = field, field.new_ones(1, 1), field.new_zeros(1)
    for axis in (2, 3, 4):
        k = min(side, field.shape[axis])
        # Starting two samples in straddles the blocks of a JPEG, which has flattened its own.
        start = 2 if field.shape[axis] >= 8 * side else 0
        blocks = blocks.narrow(axis, start, field.shape[axis] - start).unfold(axis, k, k)
        index = torch.arange(k, dtype=field.dtype, device=field.device)
        cosines = torch.cos(math.pi * index[:, None] * (index + 0.5) / k)
        basis = torch.kron(basis, cosines / cosines.norm(dim=1, keepdim=True))
        frequency = (frequency[:, None] + index).flatten()
    blocks = blocks.flatten(5).flatten(1, 4)
    with torch.autocast("cuda" if field.is_cuda else "cpu", enabled=False):
        sizes = ((blocks - blocks[..., :1]) @ basis[1:].T).abs_()
    high = frequency[1:] > frequency[-1] / 2

    flat = sizes.amax(2) == 0
    saturated = flat & (
        flat.float().mean(1, keepdim=True) < 0.75
    )  # Otherwise the data is just clean.
    structure = (
        sizes[..., ~high].sum(2).masked_fill(saturated | ~sizes.sum(2).isfinite(), torch.nan)
    )
    quiet = structure <= structure.nanmedian(1, keepdim=True).values
    details = sizes[..., high].masked_fill_(~quiet[..., None], torch.nan)
    return details.flatten(1).nanmedian(1).values / _MEDIAN_OF_NORMAL
