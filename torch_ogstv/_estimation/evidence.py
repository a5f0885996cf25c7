"""What the rule for ``lam`` reads in the data: its noise, and how far the image stands above it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._ops import readable
from .._problems.base import Problem
from .._problems.checks import Scalar
from .._problems.images import ImageProblem
from .._terms.colour import CHANNELS, to_opponent
from .._terms.fidelities import count_level
from .._terms.fields import last_axes, per_sample
from .._terms.statistics import OUTLIER, RULING, typical_size
from .background import noisy_part
from .compression import with_compression
from .noise import checked_noise, median, noise_level

_LAG = 3  # between the samples whose differences measure the image
_MEAN_LOG_OF_NOISE = 0.5335  # E log(1 + z²) for a standard normal z
_MOST_GAIN = 3  # in steps between values, that texture or few photons may feign
_LEAST_GAIN = 0.6  # likewise
_MANY = 1.5  # steps, at the median
_MOST_BRIGHTNESS = 4  # over the mean count, in a photograph


class Evidence(NamedTuple):
    """Opponent channels are samples of their own here, coupled or not."""

    latent: Tensor  # in units of its noise, with NaN in gaps and on backgrounds without noise
    force: Tensor  # the size of the fidelity's gradient that the noise causes
    photons: Tensor | None  # the typical count, if the noise is Poisson's
    noise: Tensor  # its deviation; for counts, where the count is one
    spotty: Tensor | None  # for counts, whether most of the light is in a few places


class Suggestion(NamedTuple):
    lam: Tensor
    evidence: Evidence
    doubtful: Tensor | None  # whether each sample is unlike those of the fit, if any can be


def gather_evidence(problem: Problem, sigma: Scalar | None) -> Evidence:
    layout = problem.layout
    y = layout.field
    weight = problem.typical_weight() * y.new_ones(len(y))
    mask = problem.hiding_mask()
    if mask is not None:
        y = y.masked_fill(problem.crop(mask) == 0, torch.nan)
    noise = None if sigma is None else layout.per_sample(sigma, "sigma")

    photons = spotty = gain = None
    if isinstance(problem, ImageProblem) and problem.kind.fidelity.noise == "poisson":
        counts = noisy_part(y)
        level = count_level(counts)
        gain = _gain(counts, level) if noise is None else noise * noise / level
        brightness = torch.fmax(level, _brightness(counts))
        photons = brightness / gain
        spotty = brightness > _MOST_BRIGHTNESS * level
        y = 2 * (y / per_sample(gain, y) + 3 / 8).sqrt()  # Anscombe's transform
        noise = torch.ones_like(level)
        weight = weight / photons.sqrt()

    if isinstance(problem, ImageProblem) and problem.opponent and layout.coupled:
        y = y if problem.opponent_sets is None else _rotated(y)
        y = y.unflatten(1, (CHANNELS, -1)).flatten(0, 1)
        weight = weight.repeat_interleave(CHANNELS)
        noise = None if noise is None else noise.repeat_interleave(CHANNELS)
        photons = None if photons is None else photons.repeat_interleave(CHANNELS)
    if noise is None:
        noise = checked_noise(y)
        if isinstance(problem, ImageProblem) and problem.axis_factors is not None:
            noise = torch.fmin(
                noise, _noise_across(y, axis_means(problem.axis_factors, layout.axes))
            )
        if isinstance(problem, ImageProblem) and problem.kind.blurred and layout.axes == 2:
            noise = with_compression(noise, y[:, :, 0])
    latent = noisy_part(y) / per_sample(noise, y)
    return Evidence(latent, weight * noise, photons, noise if gain is None else gain.sqrt(), spotty)


def excess_over_noise(latent: Tensor, shares: Tensor, order: int = 1) -> tuple[Tensor, Tensor]:
    """How far an image in units of its noise stands above it, in logarithms: edges and texture.

    Edges rule the mean square of the differences, and texture their mean logarithm. The axes count
    by their ``shares (B, axes)``, which add up to one.
    """
    mean_square = latent.new_zeros(len(latent))
    mean_log = latent.new_zeros(len(latent))
    for axis, share in zip(last_axes(shares.shape[1]), shares.unbind(1), strict=True):
        square, log = _means_along(latent, axis, order)
        mean_square += share * square
        mean_log += share * log
    edges = _log_amplitude(mean_square - 1)
    texture = _log_amplitude(torch.expm1(mean_log - _MEAN_LOG_OF_NOISE))
    return edges, texture


def axis_means(factors: Tensor, axes: int) -> Tensor:
    """The mean factor on each axis, ``(B, axes)``."""
    return factors.unflatten(1, (axes, -1)).flatten(2).mean(2)


def _noise_across(y: Tensor, means: Tensor) -> Tensor:
    """The noise within the slices of the weakest axis, along which volumes can look like noise."""
    levels = [
        noise_level(y.movedim(axis, 2).flatten(1, 2)[:, :, None])
        for axis in last_axes(means.shape[1])
    ]
    weakest = means.argmin(1, keepdim=True).repeat_interleave(len(y) // len(means), 0)
    return torch.stack(levels, 1).gather(1, weakest)[:, 0]


def _rotated(y: Tensor) -> Tensor:
    y = to_opponent(y)
    if readable(y) and y.flatten(1).isnan().all(1).any():
        raise ValueError(
            "No pixel was seen in all three channels, so the opponent channels cannot be read; "
            "pass opponent=False here, and scale that lam by hand."
        )
    return y


def _gain(y: Tensor, level: Tensor) -> Tensor:
    """The noise's variance over the mean count: the value of one photon, but for a black level.

    That is the least step between values, unless the noise says otherwise. Among few photons the
    noise reads low, so there it can only speak for more.
    """
    steps = y.diff(prepend=y[..., :1]).abs().flatten(1)
    step = torch.where(steps > 0, steps, torch.inf).amin(1).nan_to_num(posinf=1)
    of_rounding = step / 12 * (step / level)
    from_noise = noise_level(2 * y.sqrt()).square()
    # The estimate favours the quietest parts, so the wrong origin for the square root reads low.
    black = y.nan_to_num(torch.inf).flatten(1).amin(1)
    light = y - per_sample(black - 3 / 8 * step, y)
    over_black = noise_level(2 * light.sqrt()).square() * (1 - black / level)
    many = median(y.flatten(1)) >= _MANY * step
    less = torch.stack([from_noise, over_black, of_rounding]).amax(0)
    gain = torch.where(many & (less < _LEAST_GAIN * step), less, step)
    return torch.where(from_noise > _MOST_GAIN * step, from_noise, gain)


def _brightness(y: Tensor) -> Tensor:
    """The mean count around a photon. The error lies there, and ``lam`` dims a star in proportion.

    Taking it from neighbours leaves out the noise, and hot pixels.
    """
    return (y[..., 1:] * y[..., :-1]).flatten(1).nanmean(1) / y.flatten(1).nanmean(1)


def _means_along(y: Tensor, axis: int, order: int) -> tuple[Tensor, Tensor]:
    """Of the squared differences over their noise, and of ``log1p`` of that. It works in place."""
    lag = min(_LAG, (y.shape[axis] - 1) // order)
    for _ in range(order):
        length = y.shape[axis] - lag
        y = y.narrow(axis, lag, length) - y.narrow(axis, 0, length)
    sizes = y.abs_().flatten(1)
    count = sizes.isnan().logical_not_().sum(1)
    squares = sizes.clamp_max_(_outlier_limit(sizes)).square_().div_(math.comb(2 * order, order))
    mean_square = squares.nansum(1) / count
    return mean_square, squares.log1p_().nansum(1) / count


def _outlier_limit(sizes: Tensor) -> Tensor:
    """Where to clip ``sizes (B, n)``: nowhere, unless outliers would rule the mean square."""
    limit = OUTLIER * typical_size(sizes)[:, None]
    limit = limit.nan_to_num(torch.inf)  # If all are zero.
    clipped_energy = torch.minimum(sizes, limit).square_().nansum(1, keepdim=True)
    ruled = sizes.square().nansum(1, keepdim=True) > RULING**2 * clipped_energy
    return torch.where(ruled, limit, torch.inf)


def _log_amplitude(power: Tensor) -> Tensor:
    """Within the range of the fit."""
    return 0.5 * power.nan_to_num().clamp(0.01, 1e6).log()
