"""The blur that the user states, and how wrong it may be."""

import argparse
import math

import torch
from torch import Tensor

from .._terms.blur import convolve, transfer_function
from .operands import read_kernel
from .picture import Refusal

_WIDEST = 501
_DOUBT = 0.15  # of what the blur does to a typical pixel
_STOPPED = 0.05  # A frequency that the blur passes less than this should hold only noise.
_HALVED = (0.3, 0.8)  # Where it passes this much, the scene's own power can be read.
_MOST_NOISE = 2  # times the estimated variance
_LARGEST_SAMPLE = 1024  # pixels a side


def blur_kernel(options: argparse.Namespace) -> tuple[Tensor | None, list[str]]:
    """And what was done to a file's."""
    said: list[str] = []
    size = options.box or 2 * math.ceil(4 * (options.gaussian or 0)) + 1
    if size > _WIDEST:
        raise Refusal(f"the blur is {size} pixels wide, over the limit of {_WIDEST}")
    if options.psf is not None:
        psf, said = read_kernel(options.psf)
    elif options.gaussian is not None:
        bell = torch.exp(-0.5 * ((torch.arange(size) - size // 2) / options.gaussian) ** 2)
        psf = torch.outer(bell, bell)
    elif options.box is not None:
        psf = torch.ones(size, size)
    else:
        return None, said
    return psf / psf.sum(), said


def doubt(y: Tensor, psf: Tensor) -> float:
    """A stated blur is never exact. This is the noise that its error amounts to in ``y``."""
    plane = _sample(y)
    filled = plane.nan_to_num(float(plane.nanmean()))
    effect = plane - convolve(filled, transfer_function(psf.to(y), plane, axes=2), axes=2)
    return _DOUBT * float(effect.abs().nanmedian().nan_to_num(0))


def unblurred_share(y: Tensor, psf: Tensor, sigma: float) -> float:
    """How much of the scene seems to have passed the blur by. No ``lam`` can make up for that.

    A scene's power falls as the square of the frequency. This compares what is left of it where
    the blur should have stopped it with what there is where it should not. Any lens makes
    it fall faster than that, so the excess counts twice.
    """
    plane = _sample(y)
    down, across = (torch.hann_window(n + 2, periodic=False)[1:-1].to(y) for n in plane.shape)
    window = torch.outer(down, across)
    power = torch.fft.rfft2(window * (plane - plane.mean())).abs().square() / window.square().sum()
    rows, columns = plane.shape
    frequency = torch.fft.fftfreq(rows)[:, None].square() + torch.fft.rfftfreq(columns).square()
    level = (power - _MOST_NOISE * sigma**2) * frequency
    gain = transfer_function(psf.to(y), plane, axes=2).abs()
    halved = (gain > _HALVED[0]) & (gain < _HALVED[1])
    share = float((level[gain < _STOPPED].mean() / (level / gain**2)[halved].mean()).sqrt())
    readable = level[halved].mean() > 0  # Not if there are gaps, or nothing but noise.
    return min(2 * (share - _STOPPED), 1) if readable and share > _STOPPED else 0.0


def weakened(psf: Tensor, share: float) -> Tensor:
    """The blur that lets this share of the scene pass untouched."""
    psf = (1 - share) * psf
    psf[psf.shape[0] // 2, psf.shape[1] // 2] += share
    return psf


def _sample(y: Tensor) -> Tensor:
    top, left = (max(n - _LARGEST_SAMPLE, 0) // 2 for n in y.shape[1:])
    return y[:, top : top + _LARGEST_SAMPLE, left : left + _LARGEST_SAMPLE].mean(0)
