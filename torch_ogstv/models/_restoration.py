"""Deblurring and filling in: a first guess, and then ADMM with a denoiser as its prior.

The first guess is a trained `Sharpener`'s for a blur, and a `Filler`'s for gaps. The count of steps
is fixed, and their noise levels fall. It has no limit to converge to.
"""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import functional as F
from .._estimation.blind.holes import wide_holes
from .._estimation.compression import with_compression
from .._estimation.noise import median
from .._problems.layout import Layout
from .._problems.observation import Margins, observe
from .._terms.blur import convolve, transfer_function
from .._terms.differences import laplacian_spectrum
from .._terms.fields import beside, constant, per_sample
from .._terms.normalisation import scale_of
from ._data_step import AXES, Sensing
from ._filler import contrast_of
from ._first_guesses import FirstGuesses
from ._plug_and_play import Denoiser, Iterate, PlugAndPlay
from ._two_scales import GRID
from ._wide_holes import filled_from_rims, smoothly_filled

# The first step and the last, with the others evenly between. `training.schedule` searches them.
SCHEDULES = {
    "blur": ((0.2, 1.0, 0.7, 0.0, 0.7, 0.2), (0.2, 1.0, 0.7, 0.0, 0.7, 0.2)),
    "gaps": ((-0.21, 0.98, 0.93, 0.0, 1.0, 0.76), (-0.37, 0.91, 0.84, 0.0, 1.07, 0.74)),
    "both": ((0.6, 0.7, 1.3, 0.0, 0.9, 0.15), (0.6, 1.0, 1.0, 0.0, 1.0, 0.25)),
}
_STEPS = {"blur": 1, "gaps": 2, "both": 8}

_WIENER_SPREAD = 3.0  # of the differences, over the contrast squared
_WIENER_FLOOR = 0.003  # under the laplacian
_TILT_FLOOR = 0.05
_LEAST_NOISE = 0.005  # of the contrast, with a blur
_MOST_RELATIVE_NOISE = 4.0  # Far beyond its training, as on a flat image, the sharpener diverges.
_TINY_NOISE = 1e-6

_QUICK_PRIMES = 2 * 3 * 5 * 7

_DITHER = 0.7  # of the denoiser's noise
_TILE = 61  # pixels a side, after which the dither repeats
_FAINT_SHARE = 0.01
_LEAST_REACH = 0.06  # the share of a pixel's energy that has to be seen

# Steps of conjugate gradients for a free border, and for gaps with a blur.
_BORDER_STEPS = 3
_GAP_STEPS = 30
_WIENER_FACTOR = 4


class Degraded(NamedTuple):
    """Checked arguments, as images ``(B, C, H, W)``."""

    y: Tensor  # finite in its gaps
    psf: Tensor | None
    mask: Tensor | None
    margins: Margins  # which the blur reaches
    circular: bool

    @staticmethod
    def of(y: Tensor, psf: Tensor | None, mask: Tensor | None, circular: bool) -> "Degraded":
        layout = Layout(y, AXES, coupled=True)
        latent, seen = observe(layout, psf, mask, "l2", circular)
        y = seen.margins.crop(latent)[:, :, 0]
        if mask is not None:
            assert seen.mask is not None
            mask = seen.margins.crop(seen.mask)[:, :, 0].expand_as(y)
        return Degraded(
            y, None if seen.psf is None else seen.psf[:, :, 0], mask, seen.margins, circular
        )

    def estimated_noise(self) -> Tensor:
        """Where the weight is one. It is read from the pixels whose weights are near the median."""
        y, weight = self.y.detach(), self.y.new_ones(())
        if self.mask is not None:
            weights = self.mask.detach().masked_fill(self.mask == 0, torch.nan)
            alike = (weights / per_sample(median(weights.flatten(1)), y)).log2().abs() <= 1
            y, weights = (x.masked_fill(~alike, torch.nan) for x in (y, weights))
            weight = weights.reciprocal().nanmean((1, 2, 3), keepdim=True).reciprocal()
        sigma = F.estimate_noise(y).nanmean((1, 2, 3))
        sigma = sigma if self.psf is None else with_compression(sigma, y)
        return (weight**0.5 * per_sample(sigma, y)).nan_to_num()


def restored(
    degraded: Degraded, sigma: Tensor, denoise: Denoiser, guesses: FirstGuesses, schedule: Tensor
) -> Tensor:
    """``sigma (B, 1, 1, 1)`` is the noise where the mask is one."""
    y, psf, mask, *_ = degraded
    if mask is not None:
        most = mask.amax((1, 2, 3), keepdim=True)
        most = torch.where(most > 0, most, 1)
        mask, sigma = mask / most, sigma / most.sqrt()
        y = smoothly_filled(y, mask > 0)
    mean = y.mean((2, 3), keepdim=True)
    unit = torch.maximum(scale_of(y - mean), scale_of(sigma) * (sigma.flatten() > 0))
    unit = unit.view(-1, 1, 1, 1)
    y, sigma = (y - mean) / unit, sigma / unit
    guess = y if mask is None else guesses.fill(filled_from_rims(y, mask > 0), mask, sigma)
    if psf is None:
        assert mask is not None
        x = mean + unit * _filled(y, mask, sigma, guess, denoise, schedule)
        return torch.where((sigma == 0) & (mask > 0), degraded.y, x)
    gain = psf.sum((2, 3), keepdim=True)
    degraded = degraded._replace(y=y, psf=psf / gain, mask=mask)
    return (mean + unit * _deblurred(degraded, sigma, guess, denoise, guesses, schedule)) / gain


def schedule_for(degraded: Degraded, steps: int | None, ends: Tensor | None = None) -> Tensor:
    """A row for each step. By default, a blur alone or gaps alone cost about ten calls."""
    kind = "gaps" if degraded.psf is None else "blur" if degraded.mask is None else "both"
    ends = constant(SCHEDULES[kind], degraded.y) if ends is None else ends
    steps = steps or _STEPS[kind]
    way = torch.linspace(1, 0, steps, dtype=ends.dtype, device=ends.device).flip(0)
    return torch.lerp(ends[0], ends[1], way[:, None])


def deconvolution(
    latent: Tensor, psf: Tensor, frame: Tensor | None, sigma: Tensor, contrast: Tensor
) -> tuple[PlugAndPlay, Tensor]:
    """The problem for data that was seen where the ``frame`` is one, and Wiener's estimate."""
    laplacian = laplacian_spectrum(latent[:, :, None], AXES)[:, :, 0]
    noise = torch.hypot(sigma, _LEAST_NOISE * contrast)
    sensing = Sensing(latent, transfer_function(psf, latent, AXES), frame, _BORDER_STEPS)
    spread = _WIENER_SPREAD * (contrast / noise).square() / (laplacian + _WIENER_FLOOR)
    thorough = sensing._replace(steps=_WIENER_FACTOR * _BORDER_STEPS)
    wiener, _ = thorough.nearest(torch.zeros_like(latent), spread, misfit=None)
    dither = None if frame is None else _dither_beyond(frame, psf, latent.shape[1])
    return PlugAndPlay(sensing, noise, contrast, laplacian + _TILT_FLOOR, dither), wiener


def _filled(
    y: Tensor, mask: Tensor, sigma: Tensor, guess: Tensor, denoise: Denoiser, schedule: Tensor
) -> Tensor:
    contrast = contrast_of(guess)
    noise = sigma + _TINY_NOISE * contrast
    problem = PlugAndPlay(Sensing(y, None, mask, steps=0), noise, contrast, y.new_ones(()))
    return problem.run(Iterate.at(guess), denoise, schedule)


def _deblurred(
    degraded: Degraded,
    sigma: Tensor,
    filled: Tensor,
    denoise: Denoiser,
    guesses: FirstGuesses,
    schedule: Tensor,
) -> Tensor:
    y, psf, mask, margins, circular = degraded
    assert psf is not None
    height, width = y.shape[2:]
    _, top, left = margins.before
    latent = margins.extend(filled[:, :, None])[:, :, 0]
    if not circular:
        down, across = (_snug_size(n) - n for n in latent.shape[2:])
        latent = pad(latent, (0, across, 0, down), mode="replicate")
    widths = (left, latent.shape[3] - width - left, top, latent.shape[2] - height - top)
    inside = (..., slice(top, top + height), slice(left, left + width))
    frame = None if circular else pad(torch.ones_like(y[:, :1]), widths)

    problem, wiener = deconvolution(latent, psf, frame, sigma, contrast_of(filled))
    problem = problem._replace(
        contrast=contrast_of(wiener[inside]).maximum(sigma / _MOST_RELATIVE_NOISE)
    )
    if mask is not None:
        sensing = Sensing(pad(y, widths), problem.sensing.transfer, pad(mask, widths), _GAP_STEPS)
        problem = problem._replace(sensing=sensing)
    wide = None if mask is None else wide_holes(mask > 0)
    if wide is None:
        return problem.run(guesses.sharpen(problem, wiener), denoise, schedule)[inside]

    holes = pad(wide.to(y.dtype), widths)
    with_data = (1 if frame is None else frame) - holes
    problem = problem._replace(dither=_dither_beyond(with_data, psf, y.shape[1]))
    x = problem.run(guesses.sharpen(problem, wiener), denoise, schedule)[inside]
    # The first guess filled the blurred image. What no data reaches is filled again, now sharp.
    reached = _share_into(holes, psf)[inside] < 1 - _LEAST_REACH
    start = filled_from_rims(smoothly_filled(x, reached), reached)
    refilled = guesses.fill(start, reached.to(x.dtype), 0 * sigma)
    return torch.where(reached, x, refilled)


def _snug_size(least: int) -> int:
    """The next that suits the stages and the FFT. The solvers round further, which costs a call."""
    return next(
        size
        for size in itertools.count(least + -least % GRID, GRID)
        if pow(_QUICK_PRIMES, size.bit_length(), size) == 0  # It has no other prime factor.
    )


def _share_into(marks: Tensor, psf: Tensor) -> Tensor:
    """For each pixel, the share of its energy that the blur carries to the marked places."""
    energy = psf.square() / psf.square().sum((2, 3), keepdim=True)
    return convolve(marks, transfer_function(energy, marks, AXES).conj(), AXES)


def _dither_beyond(frame: Tensor, psf: Tensor, channels: int) -> Tensor:
    """White noise, where the data's own does not reach through the blur.

    A network judges the noise partly by the quietest places nearby. Beside a margin or a hole with
    none, it would keep the noise along the border as detail.
    """
    unreached = 1 - _share_into(frame, psf)
    share = unreached / (unreached.abs() + _FAINT_SHARE).sqrt()  # A root, with a finite slope.
    seeded = torch.Generator().manual_seed(0)
    tile = torch.randn(channels, _TILE, _TILE, generator=seeded, device="cpu", dtype=torch.float32)
    height, width = frame.shape[2:]
    dither = beside(tile, frame, frame.dtype).tile(height // _TILE + 1, width // _TILE + 1)
    return _DITHER * share * dither[:, :height, :width]
