"""How wrong a stated blur may be for an image ``(C, H, W)``, in which NaN marks the gaps."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from .._problems.images import ImageProblem, pose_image
from .._problems.runner import minimise
from .._terms.blur import convolve, transfer_function
from .rule import lam_by_rule

_LARGEST_SAMPLE = 1024  # pixels a side
_DOUBT = 0.15  # of what the blur does to a typical pixel

_STOPPED = 0.05  # A frequency that the blur passes less than this should hold only noise.
_HALVED = (0.3, 0.8)  # Where it passes this much, the scene's own power can be read.
_MOST_NOISE = 2  # times the estimated variance

_STROKE = 2.5  # A kernel's spread over its area is one for a bell, and more for a path.
_TRIAL_SIDE = 256
_TRIAL_STEPS = 60
_USUAL_MISFIT = 0.7  # of the noise, which an exact blur leaves in means of 3×3 pixels
_MISFIT_GAIN = 5  # A fit absorbs most of a kernel's error, as ringing.


def with_doubt(sigma: float, y: Tensor, psf: Tensor) -> float:
    """The noise, with what the error of the blur amounts to. No stated blur is exact."""
    plane = _middle(y, _LARGEST_SAMPLE)
    effect = plane - _blurred(plane.nan_to_num(float(plane.nanmean())), psf)
    sigma = math.hypot(sigma, _DOUBT * float(effect.abs().nanmedian().nan_to_num(0)))
    return math.hypot(sigma, _path_error(sigma, y, psf)) if _is_path(psf) else sigma


def unblurred_share(y: Tensor, psf: Tensor, sigma: float) -> float:
    """How much of the scene seems to have passed the blur by. No ``lam`` can make up for that.

    A scene's power falls as the square of the frequency. This compares what is left of it where
    the blur should have stopped it with what there is where it should not. Any lens makes
    it fall faster than that, so the excess counts twice.
    """
    plane = _middle(y, _LARGEST_SAMPLE)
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


def _is_path(psf: Tensor) -> bool:
    """Whether it is thin and long, as a camera's shake is. Such a kernel had to be estimated."""
    spread = 0.0
    for profile in (psf.sum(0), psf.sum(1)):
        places = torch.arange(len(profile)).to(psf)
        spread += 2 * math.pi * float(profile @ (places - profile @ places).square())
    return spread * float(psf.square().sum()) > _STROKE


def _path_error(sigma: float, y: Tensor, psf: Tensor) -> float:
    """From what a trial deconvolution cannot explain."""
    (height, width), psf = psf.shape, psf.to(y)
    plane = _middle(y, _TRIAL_SIDE + max(height, width))
    if plane.shape[0] < 2 * height or plane.shape[1] < 2 * width or sigma == 0:
        return 0.0
    seen = plane.isfinite()
    if not seen.any():
        return 0.0

    def problem(lam: Tensor | float) -> ImageProblem:
        mask = None if seen.all() else seen
        return pose_image(2, plane, lam, 3, isotropic=False, psf=psf, mask=mask)

    x = minimise(problem, _TRIAL_STEPS, None, lam_by_rule(problem(0.0), sigma).lam[0])
    inside = (slice(height // 2, -height // 2), slice(width // 2, -width // 2))
    misfit = 3 * avg_pool2d((plane - _blurred(x, psf))[None, *inside], 3, stride=1, padding=1)
    excess = misfit.square().nanmean().nan_to_num(0) - (_USUAL_MISFIT * sigma) ** 2
    return _MISFIT_GAIN * float(excess.clamp(min=0).sqrt())


def _blurred(plane: Tensor, psf: Tensor) -> Tensor:
    return convolve(plane, transfer_function(psf.to(plane), plane, axes=2), axes=2)


def _middle(y: Tensor, side: int) -> Tensor:
    top, left = (max(n - side, 0) // 2 for n in y.shape[1:])
    return y[:, top : top + side, left : left + side].mean(0)
