"""How thin a blurred specimen is, which its counts alone do not show.

A ball and a point give much the same spot under a microscope. TV suits the ball, but dims the point
unless ``lam`` is ten times smaller. Richardson-Lucy's iteration tells them apart: it goes on
gathering a point's light long after the ball has settled.
"""

import torch
from torch import Tensor

from .._problems.images import ImageProblem
from .._terms.blur import convolve, transfer_function
from .._terms.fields import SPACE, per_sample, total

_STEPS = (10, 10, 20)  # before each reading
_UNEVEN = 1.6  # the brightness over the mean, from which no more is to be learned
_TINY = 1e-12  # of the mean count


def thinness(problem: ImageProblem, brightness: Tensor) -> Tensor:
    """Logarithms ``(B, 5)``: how the light gathers as the steps go on, and how steep it gets.

    The first three are over the ``brightness`` of the data. The last is near zero if the light is
    even, where the steps gather only its noise.
    """
    y, axes, (_, psf, mask, *_, background) = problem.y, problem.layout.axes, problem.observation
    assert psf is not None
    mask = y.isfinite() * (y.new_ones(()) if mask is None else mask)
    y = y.nan_to_num(0, 0, 0)
    mean = (total(mask * y) / total(mask)).clamp(min=torch.finfo(y.dtype).tiny)
    unit = per_sample(mean, y)
    psf = psf.clamp(min=0)
    transfer = transfer_function(psf / psf.sum(SPACE, keepdim=True), y, axes)
    counts = mask * y / unit
    offset = _TINY if background is None else _TINY + background / unit
    seen = convolve(mask, transfer.conj(), axes).clamp(min=1e-4)
    x, estimates = torch.ones_like(counts), []
    for steps in _STEPS:
        for _ in range(steps):
            expected = convolve(x, transfer, axes).clamp(min=1e-6) + offset
            x = x * convolve(counts / expected, transfer.conj(), axes).clamp(min=0) / seen
        estimates.append(problem.crop(x))
    gathered = [_typical(x) * mean for x in estimates]
    brightness = brightness.view(len(y), -1).mean(1).clamp(min=torch.finfo(y.dtype).tiny)
    x = estimates[1]
    slopes = torch.stack([x.roll(1, axis) - x for axis in SPACE]).norm(dim=0)
    ratios = [*(each / brightness for each in gathered), _typical(slopes) / _typical(x)]
    ratios.append((brightness / mean).clamp(1, _UNEVEN))
    return torch.stack(ratios, 1).clamp(min=_TINY).log().nan_to_num(0, 0, 0)


def _typical(sizes: Tensor) -> Tensor:
    """Each counts by its own size, so that empty surroundings change nothing."""
    return (total(sizes.square()) + _TINY) / (total(sizes) + _TINY)
