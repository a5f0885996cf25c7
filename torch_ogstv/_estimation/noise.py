"""Estimating the level of white noise."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._terms.fields import SPACE

_MEDIAN_OF_NORMAL = 0.6745  # of the absolute value
_SIGNAL_BLOCK = 8
_IMAGE_BLOCK = 4  # on a side
_CLEAN_SHARE = 0.75  # With this share of flat blocks, the data is clean and not just saturated.


class _Spectra(NamedTuple):
    sizes: Tensor  # (B, blocks, frequencies): of each block's cosine transform, less its mean
    high: Tensor  # (frequencies,): whether each is in the upper half


def noise_level(field: Tensor) -> Tensor:
    """`functional.estimate_noise` for each sample of a field."""
    field = field.detach()
    if field.numel() == 0 or math.prod(field.shape[2:]) == 1:
        return field.new_zeros(len(field))
    spectra = _block_spectra(field)
    sizes = spectra.sizes

    flat = sizes.amax(2) == 0
    saturated = flat & (flat.float().mean(1, keepdim=True) < _CLEAN_SHARE)
    unusable = saturated | ~sizes.sum(2).isfinite()
    structure = sizes[..., ~spectra.high].sum(2).masked_fill(unusable, torch.nan)
    quiet = structure <= structure.nanmedian(1, keepdim=True).values
    details = sizes[..., spectra.high].masked_fill_(~quiet[..., None], torch.nan)
    return details.flatten(1).nanmedian(1).values / _MEDIAN_OF_NORMAL


def _block_spectra(field: Tensor) -> _Spectra:
    side = _SIGNAL_BLOCK if field.shape[2:4] == (1, 1) else _IMAGE_BLOCK
    blocks = field
    basis = field.new_ones(1, 1)
    frequency = field.new_zeros(1)
    for axis in SPACE:
        n = field.shape[axis]
        k = min(side, n)
        # Starting two samples in straddles the blocks of a JPEG, which has flattened its own.
        start = 2 if n >= 8 * side else 0
        blocks = blocks.narrow(axis, start, n - start).unfold(axis, k, k)
        index = torch.arange(k, dtype=field.dtype, device=field.device)
        cosines = torch.cos(math.pi * index[:, None] * (index + 0.5) / k)
        basis = torch.kron(basis, cosines / cosines.norm(dim=1, keepdim=True))
        frequency = (frequency[:, None] + index).flatten()
    blocks = blocks.flatten(5).flatten(1, 4)
    # Taking each block's first value off it makes the transform of a flat block exactly zero.
    with torch.autocast("cuda" if field.is_cuda else "cpu", enabled=False):
        sizes = ((blocks - blocks[..., :1]) @ basis[1:].T).abs_()
    return _Spectra(sizes, high=frequency[1:] > frequency[-1] / 2)
