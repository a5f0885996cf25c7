"""Deblurring and filling in: a first guess, and then ADMM with a denoiser as its prior.

The first guess is Wiener's for a blur, and a trained `Filler`'s for gaps. The count of steps is
fixed, and their noise levels fall. It has no limit to converge to.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import functional as F
from .._estimation.blind.holes import interpolated
from .._problems.layout import Layout
from .._problems.observation import Margins, observe
from .._problems.padding import Padding
from .._terms.blur import convolve, transfer_function
from .._terms.differences import laplacian_spectrum
from .._terms.fields import beside, constant
from .._terms.normalisation import scale_of
from ._data_step import AXES, Sensing
from ._filler import relief_of

Denoiser = Callable[[Tensor, Tensor], Tensor]
Fill = Callable[[Tensor, Tensor, Tensor], Tensor]


class Step(NamedTuple):
    """A row of a schedule. The haze is about ``sigma / relief``."""

    level: Tensor  # The denoiser's noise is exp(level) · relief · haze ** power.
    power: Tensor
    spread: Tensor  # The variance of its error is exp(spread) · noise² · laplacian ** tilt.
    tilt: Tensor
    memory: Tensor  # the share of the multiplier that the step starts from
    share: Tensor  # of its result in the answer, beside the earlier steps'


# The first step and the last, with the others evenly between. `training.schedule` searches them.
BLUR_SCHEDULE = (
    (1.15, -0.15, 0.7, 0.0, 1.0, 1.0),
    (0.6, 1.0, 0.7, 0.0, 1.0, 0.45),
)
GAP_SCHEDULE = ((-0.21, 0.98, 0.93, 0.0, 1.0, 0.76), (-0.37, 0.91, 0.84, 0.0, 1.07, 0.74))

_WIENER_SPREAD = 3.0  # of the differences, over the relief squared
_WIENER_FLOOR = 0.003  # under the laplacian
_TILT_FLOOR = 0.05
_LEAST_NOISE = 0.005  # of the relief, with a blur
_TINY_NOISE = 1e-6
_LEAST_HAZE = 0.1  # The denoiser has work to do even on exact data.

_GRAIN = 0.7  # of the denoiser's noise
_TILE = 61  # pixels a side, after which the grain repeats
_FAINT_SHARE = 0.01

# Steps of conjugate gradients for a free border, and for gaps with a blur.
_BORDER_STEPS = 3
_GAP_STEPS = 20
_WIENER_FACTOR = 4


class _Prior(NamedTuple):
    denoise: Denoiser
    relief: Tensor
    laplacian: Tensor  # its half spectrum, above zero
    grain: Tensor | None  # to add to what is denoised, in units of its noise


class Scene(NamedTuple):
    """Checked arguments, as images ``(B, C, H, W)``."""

    y: Tensor  # finite in its gaps
    psf: Tensor | None
    mask: Tensor | None
    margins: Margins  # which the blur reaches
    circular: bool

    @staticmethod
    def of(y: Tensor, psf: Tensor | None, mask: Tensor | None, circular: bool) -> "Scene":
        layout = Layout(y, AXES, coupled=True)
        latent, seen = observe(layout, psf, mask, "l2", circular)
        y = seen.margins.crop(latent)[:, :, 0]
        if mask is not None:
            assert seen.mask is not None
            mask = seen.margins.crop(seen.mask)[:, :, 0].expand_as(y)
        return Scene(
            y, None if seen.psf is None else seen.psf[:, :, 0], mask, seen.margins, circular
        )

    def estimated_noise(self) -> Tensor:
        y = self.y.detach()
        y = y if self.mask is None else y.masked_fill(self.mask == 0, torch.nan)
        return F.estimate_noise(y).nanmean(1, keepdim=True).nan_to_num()


def restored(
    scene: Scene, sigma: Tensor, denoise: Denoiser, fill: Fill, schedule: Tensor
) -> Tensor:
    """``sigma (B, 1, 1, 1)`` is the noise where the mask is one."""
    y, psf, mask, *_ = scene
    if mask is not None:
        most = mask.amax((1, 2, 3), keepdim=True)
        most = torch.where(most > 0, most, 1)
        mask, sigma = mask / most, sigma / most.sqrt()
        y = interpolated(y.flatten(0, 1), (mask > 0).flatten(0, 1)).view_as(y)
    mean = y.mean((2, 3), keepdim=True)
    unit = torch.maximum(scale_of(y - mean), scale_of(sigma) * (sigma.flatten() > 0))
    unit = unit.view(-1, 1, 1, 1)
    y, sigma = (y - mean) / unit, sigma / unit
    guess = y if mask is None else fill(y, mask, sigma)
    if psf is None:
        assert mask is not None
        x = mean + unit * _filled(y, mask, sigma, guess, denoise, schedule)
        return torch.where((sigma == 0) & (mask > 0), scene.y, x)
    gain = psf.sum((2, 3), keepdim=True)
    scene = scene._replace(y=y, psf=psf / gain, mask=mask)
    return (mean + unit * _deblurred(scene, sigma, guess, denoise, schedule)) / gain


def schedule_for(scene: Scene, steps: int | None, ends: Tensor | None = None) -> Tensor:
    """``(steps, len(Step))``. By default, a blur alone or gaps alone cost up to twelve calls."""
    if ends is None:
        ends = constant(GAP_SCHEDULE if scene.psf is None else BLUR_SCHEDULE, scene.y)
    if steps is None and scene.psf is None:
        steps = 2
    elif steps is None:
        steps = 16 if scene.mask is not None else 10 if scene.circular else 8
    way = torch.linspace(1, 0, steps, dtype=ends.dtype, device=ends.device).flip(0)
    return torch.lerp(ends[0], ends[1], way[:, None])


def _filled(
    y: Tensor, mask: Tensor, sigma: Tensor, guess: Tensor, denoise: Denoiser, schedule: Tensor
) -> Tensor:
    relief = relief_of(guess)
    sensing = Sensing(y, None, mask, steps=0)
    noise = sigma + _TINY_NOISE * relief
    prior = _Prior(denoise, relief, laplacian=y.new_ones(()), grain=None)
    return _admm(sensing, guess, noise, prior, schedule)


def _deblurred(
    scene: Scene, sigma: Tensor, guess: Tensor, denoise: Denoiser, schedule: Tensor
) -> Tensor:
    assert scene.psf is not None
    height, width = scene.y.shape[2:]
    _, top, left = scene.margins.before
    latent = scene.margins.extend(guess[:, :, None])
    latent = Padding.of(latent, scene.circular).repeating(latent)
    laplacian = laplacian_spectrum(latent, AXES)[:, :, 0]
    latent = latent[:, :, 0]
    widths = (left, latent.shape[3] - width - left, top, latent.shape[2] - height - top)
    frame = None if scene.circular else pad(torch.ones_like(guess[:, :1]), widths)
    transfer = transfer_function(scene.psf, latent, AXES)

    relief = relief_of(guess)
    noise = torch.hypot(sigma, _LEAST_NOISE * relief)
    whole = Sensing(latent, transfer, frame, _WIENER_FACTOR * _BORDER_STEPS)
    spread = _WIENER_SPREAD * (relief / noise).square() / (laplacian + _WIENER_FLOOR)
    wiener, _ = whole.nearest(torch.zeros_like(latent), spread, misfit=None)

    sensing = whole._replace(steps=_BORDER_STEPS)
    if scene.mask is not None:
        sensing = Sensing(pad(scene.y, widths), transfer, pad(scene.mask, widths), _GAP_STEPS)
    inside = (..., slice(top, top + height), slice(left, left + width))
    relief = relief_of(wiener[inside])
    grain = None if frame is None else _grain_beyond(frame, scene.psf, latent.shape[1])
    prior = _Prior(denoise, relief, laplacian + _TILT_FLOOR, grain)
    return _admm(sensing, wiener, noise, prior, schedule)[inside]


def _grain_beyond(frame: Tensor, psf: Tensor, channels: int) -> Tensor:
    """White noise, where the data's own does not reach through the blur.

    A network judges the noise partly by the quietest places nearby. Beside a margin with none, it
    would keep the noise along the border as detail.
    """
    energy = psf.square() / psf.square().sum((2, 3), keepdim=True)
    reached = convolve(frame, transfer_function(energy, frame, AXES).conj(), AXES)
    unreached = 1 - reached
    share = unreached / (unreached.abs() + _FAINT_SHARE).sqrt()  # A root, with a finite slope.
    seeded = torch.Generator().manual_seed(0)
    tile = torch.randn(channels, _TILE, _TILE, generator=seeded, device="cpu", dtype=torch.float32)
    height, width = frame.shape[2:]
    grain = beside(tile, frame, frame.dtype).tile(height // _TILE + 1, width // _TILE + 1)
    return _GRAIN * share * grain[:, :height, :width]


def _admm(sensing: Sensing, z: Tensor, sigma: Tensor, prior: _Prior, schedule: Tensor) -> Tensor:
    denoise, relief, laplacian, grain = prior
    haze = ((sigma / relief).square() + _LEAST_HAZE**2).sqrt()
    answer, multiplier, misfit = z, torch.zeros_like(z), None
    for number, step in enumerate(map(Step._make, schedule)):
        noise = step.level.exp() * relief * haze**step.power
        spread = step.spread.exp() * (noise / sigma).square() * laplacian**step.tilt
        offset = step.memory * noise.square() * multiplier
        x, misfit = sensing.nearest(z - offset, spread, misfit)
        x = x + offset
        z = _turned(denoise, x if grain is None else x + noise * grain, noise, number)
        grain = None if grain is None else -grain  # Or what the denoiser leaves of it would add up.
        multiplier = (x - z) / noise.square()
        answer = torch.lerp(answer, z, step.share)
    return answer


def _turned(denoise: Denoiser, x: Tensor, noise: Tensor, number: int) -> Tensor:
    """Each step sees the image in another of its eight orientations, so that errors average out."""
    flips = [axis for axis, bit in ((2, 1), (3, 2)) if number & bit]
    transposed = (number ^ number >> 2) & 1
    x = x.flip(flips)
    x = denoise(x.mT.contiguous(), noise).mT if transposed else denoise(x, noise)
    return x.flip(flips)
