"""Estimating the level of white noise."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._ops import readable
from .._terms.fields import SPACE, per_sample, total
from .background import noisy_part
from .scattered import Fits, local_fits

_MEDIAN_OF_NORMAL = 0.6745  # of the absolute value
_BLOCK = 4  # on a side
_LEAST_WHOLE_SHARE = 0.1  # With less of the data in whole blocks, it counts as scattered.
_LEAST_WHOLE_BLOCKS = 16
_FEWEST_FLICKERS = 3  # each way
_WORTH_A_CALL = 256  # values, from which selecting a median by itself beats sorting them all


class _Spectra(NamedTuple):
    sizes: Tensor  # (B, blocks, frequencies): of each block's cosine transform, less its mean
    low: int  # how many of the frequencies, which come first, are in the lower half


def noise_level(field: Tensor) -> Tensor:
    """`functional.estimate_noise` for each sample of a field, in which NaN marks the gaps."""
    field = field.detach()
    if field.numel() == 0 or math.prod(field.shape[2:]) == 1:
        return field.new_zeros(len(field))
    return torch.maximum(_level_of_medians(noisy_part(field)), _flicker(field))


def _flicker(field: Tensor) -> Tensor:
    """The RMS of the lone values that are one least step from neighbours that all agree.

    Below half a step, noise leaves most rounded values as they are, and medians read it as zero.
    """
    axes = [axis for axis in SPACE if field.shape[axis] > 2]
    if not axes:
        return field.new_zeros(len(field))

    def inner(along: int = 0, shift: int = 0) -> Tensor:
        part = field
        for axis in axes:
            part = part.narrow(axis, 1 + shift * (axis == along), field.shape[axis] - 2)
        return part

    around = inner(axes[-1], 1)
    sizes = (inner() - around).abs().nan_to_num(0, 0, 0)
    step = torch.where(sizes > 0, sizes, torch.inf).flatten(1).amin(1)
    lone = (sizes > 0) & (sizes < per_sample(1.5 * step, sizes))
    for axis in axes:
        lone &= (inner(axis, -1) == around) & (inner(axis, 1) == around)
    up, down = (total(lone & side) for side in (inner() > around, inner() < around))
    # Noise goes both ways from more than one level, unlike spikes or the dots of a halftone.
    values = field.flatten(1)
    span = values.nan_to_num(-torch.inf).amax(1) - values.nan_to_num(torch.inf).amin(1)
    flickers = (torch.minimum(up, down) >= _FEWEST_FLICKERS) & (span > 1.5 * step)
    return torch.where(flickers, step * ((up + down) / sizes[0].numel()).sqrt(), 0)


def _level_of_medians(noisy: Tensor) -> Tensor:
    if noisy.shape[2:4] == (1, 1):
        return _level_of_fits(local_fits(noisy))
    spectra = _block_spectra(noisy)
    level = _level(spectra)

    present = noisy.isfinite().flatten(1).sum(1)
    whole_blocks = spectra.sizes[..., 0].isfinite().sum(1)
    in_blocks = whole_blocks * (spectra.sizes.shape[2] + 1)
    scarce = (in_blocks < _LEAST_WHOLE_SHARE * present) | (whole_blocks < _LEAST_WHOLE_BLOCKS)
    scattered = scarce & (present < noisy[0].numel())
    if not readable(scattered) or scattered.any():
        level = torch.where(scattered, _level_of_fits(local_fits(noisy)), level)
    return level


def checked_noise(field: Tensor) -> Tensor:
    """`noise_level`, for a choice of ``lam`` that must not rest on nothing."""
    level = noise_level(field)
    if readable(level) and level.isnan().any():
        raise ValueError(
            f"Sample {int(level.isnan().nonzero()[0])} has too few finite, unmasked values to "
            "estimate its noise from; pass sigma."
        )
    return level


def _level(spectra: _Spectra) -> Tensor:
    sizes = spectra.sizes
    unusable = ~sizes.sum(2).isfinite()
    structure = sizes[..., : spectra.low].sum(2).masked_fill(unusable, torch.nan)
    quiet = structure <= median(structure)[:, None]
    details = sizes[..., spectra.low :].masked_fill(~quiet[..., None], torch.nan)
    return median(details.flatten(1)) / _MEDIAN_OF_NORMAL


def _level_of_fits(fits: Fits) -> Tensor:
    quiet = fits.structure <= median(fits.structure)[:, None]
    return median(fits.residual.masked_fill(~quiet, torch.nan))


def median(rows: Tensor) -> Tensor:
    """Of each, without its NaN. Deterministic mode refuses ``nanmedian`` along an axis on CUDA."""
    if rows.is_cpu and readable(rows) and rows.shape[1] >= _WORTH_A_CALL:
        return torch.stack([row.nanmedian() for row in rows])
    count = rows.isnan().logical_not().sum(1, keepdim=True)
    return rows.sort(1).values.gather(1, ((count - 1) // 2).clamp(min=0))[:, 0]


def _block_spectra(field: Tensor) -> _Spectra:
    blocks = field
    basis = field.new_ones(1, 1)
    frequencies = [0]
    for axis in SPACE:
        n = field.shape[axis]
        k = min(_BLOCK, n)
        # Starting two samples in straddles the blocks of a JPEG, which has flattened its own.
        start = 2 if n >= 8 * _BLOCK else 0
        blocks = blocks.narrow(axis, start, n - start).unfold(axis, k, k)
        index = torch.arange(k, dtype=field.dtype, device=field.device)
        cosines = torch.cos(math.pi * index[:, None] * (index + 0.5) / k)
        basis = torch.kron(basis, cosines / cosines.norm(dim=1, keepdim=True))
        frequencies = [other + own for other in frequencies for own in range(k)]
    blocks = blocks.flatten(5).flatten(1, 4)
    order = sorted(range(1, len(frequencies)), key=frequencies.__getitem__)
    basis = torch.stack([basis[index] for index in order])
    # Taking each block's first value off it makes the transform of a flat block exactly zero.
    with torch.autocast("cuda" if field.is_cuda else "cpu", enabled=False):
        sizes = ((blocks - blocks[..., :1]) @ basis.T).abs_()
    return _Spectra(
        sizes, low=sum(frequency <= frequencies[-1] / 2 for frequency in frequencies[1:])
    )
