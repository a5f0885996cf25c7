"""Deblurring and filling in: a first guess, and then ADMM with a denoiser as its prior.

The first guess is Wiener's for a blur, and a trained `Filler`'s for gaps. The count of steps is
fixed, and their noise levels fall. It has no limit to converge to.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from .. import functional as F
from .._estimation.blind.holes import interpolated
from .._problems.layout import Layout
from .._problems.observation import Margins, observe
from .._problems.padding import Padding
from .._terms.blur import transfer_function
from .._terms.differences import laplacian_spectrum
from .._terms.fields import constant
from .._terms.normalisation import scale_of
from ._data_step import AXES, Sensing
from ._filler import relief_of

Denoiser = Callable[[Tensor, Tensor], Tensor]
Fill = Callable[[Tensor, Tensor, Tensor], Tensor]


class Step(NamedTuple):
    """A row of a schedule."""

    level: Tensor  # The denoiser's noise is exp(level) · relief · haze ** power,
    power: Tensor  # where the haze is about sigma / relief.
    spread: Tensor  # The error of its result is exp(spread) · noise² · laplacian ** tilt.
    tilt: Tensor
    memory: Tensor  # the share of the multiplier that the step starts from
    share: Tensor  # of its result in the answer, beside the earlier steps'


# ``python -m training.schedule`` prints these.
BLUR_SCHEDULE = tuple(
    (1.0 - 0.3 * k / 7, k / 7, 0.7, 0.0, 1.0, 1.0 if k < 7 else 0.5) for k in range(8)
)
GAP_SCHEDULE = ((-1.5, 0.0, 0.7, 0.0, 1.0, 1.0), (-2.0, 0.0, 0.7, 0.0, 1.0, 0.5))

_WIENER_SPREAD = 3.0  # of the differences, over the relief squared
_WIENER_FLOOR = 0.003  # under the laplacian
_TILT_FLOOR = 0.05
_LEAST_NOISE = 0.02  # of the relief, with a blur
_TINY_NOISE = 1e-6
_LEAST_HAZE = 0.1  # The denoiser has work to do even on exact data.

# Steps of conjugate gradients for a free border, and for gaps with a blur.
_BORDER_STEPS = 3
_GAP_STEPS = 20
_WIENER_FACTOR = 4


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
    unit = scale_of(y - mean).view(-1, 1, 1, 1)
    y, sigma = (y - mean) / unit, sigma / unit
    guess = y if mask is None else fill(y, mask, sigma)
    if psf is None:
        assert mask is not None
        x = mean + unit * _filled(y, mask, sigma, guess, denoise, schedule)
        return torch.where((sigma == 0) & (mask > 0), scene.y, x)
    gain = psf.sum((2, 3), keepdim=True)
    scene = scene._replace(y=y, psf=psf / gain, mask=mask)
    return (mean + unit * _deblurred(scene, sigma, guess, denoise, schedule)) / gain


def schedule_for(scene: Scene, steps: int | None) -> Tensor:
    """``(steps, len(Step))``. For another count, the fitted one is stretched."""
    table = constant(GAP_SCHEDULE if scene.psf is None else BLUR_SCHEDULE, scene.y)
    if steps is None or steps == 1:
        return table if steps is None else table[-1:]
    return interpolate(table.T[None], steps, mode="linear", align_corners=True)[0].T


def _filled(
    y: Tensor,
    mask: Tensor,
    sigma: Tensor,
    guess: Tensor,
    denoise: Denoiser,
    schedule: Tensor,
) -> Tensor:
    relief = relief_of(guess)
    sensing = Sensing(y, None, mask, steps=0)
    noise = sigma + _TINY_NOISE * relief
    return _admm(sensing, guess, noise, relief, denoise, schedule, laplacian=y.new_ones(()))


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
    x = _admm(sensing, wiener, noise, relief, denoise, schedule, laplacian + _TILT_FLOOR)
    return x[inside]


def _admm(
    sensing: Sensing,
    z: Tensor,
    sigma: Tensor,
    relief: Tensor,
    denoise: Denoiser,
    schedule: Tensor,
    laplacian: Tensor,
) -> Tensor:
    haze = ((sigma / relief).square() + _LEAST_HAZE**2).sqrt()
    answer, multiplier, misfit = z, torch.zeros_like(z), None
    for number, step in enumerate(map(Step._make, schedule)):
        noise = step.level.exp() * relief * haze**step.power
        spread = step.spread.exp() * (noise / sigma).square() * laplacian**step.tilt
        offset = step.memory * noise.square() * multiplier
        x, misfit = sensing.nearest(z - offset, spread, misfit)
        z = _turned(denoise, x + offset, noise, number)
        multiplier = (x + offset - z) / noise.square()
        answer = torch.lerp(answer, z, step.share)
    return answer


def _turned(denoise: Denoiser, x: Tensor, noise: Tensor, number: int) -> Tensor:
    """Each step sees the image in another of its eight orientations, so that errors average out."""
    flips = [axis for axis, bit in ((2, 1), (3, 2)) if number & bit]
    transposed = (number ^ number >> 2) & 1
    x = x.flip(flips)
    x = denoise(x.mT.contiguous(), noise).mT if transposed else denoise(x, noise)
    return x.flip(flips)
