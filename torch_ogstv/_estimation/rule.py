"""The fitted rule behind `functional.suggest_lam`."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._problems.checks import Scalar
from .._problems.images import ImageProblem
from .._problems.signals import GroupSparseProblem
from .._terms.fields import SPACE, last_axes, per_sample
from .._terms.scales import OUTLIER, RULING, typical_size
from .background import noisy_part
from .noise import checked_noise

Ruled = GroupSparseProblem | ImageProblem

# log(lam / unit) is linear in the features. `benchmarks/choose_lam.py fit` prints this table.
_RULES = {
    "signal": (-0.246, -0.146, -0.601, -0.254, 0.064, 0.1, 0.0, 0.0, 0.0),
    "image": (-1.041, 0.058, -0.449, -0.164, 0.028, 0.011, 0.406, 0.489, 0.0),
    "volume": (-1.454, 0.174, -0.456, -0.099, 0.002, 0.003, 0.412, 0.454, 0.0),
    "blur": (-0.276, -0.276, -0.316, -0.281, 0.051, 0.061, 0.531, 0.563, 1.31),
}
_DENOISING_RULES = {1: "signal", 2: "image", 3: "volume"}
_LARGEST_FITTED_GROUP = {1: 8, 2: 27, 3: 27}

_LAG = 3  # between the samples whose differences measure the scene
_MEAN_LOG_OF_NOISE = 0.5335  # E log(1 + z²) for a standard normal z


class Reading(NamedTuple):
    rule: str
    features: Tensor  # (B, 9)
    unit: Tensor  # the lam at which the rule reads zero


def lam_by_rule(problem: Ruled, sigma: Scalar | None) -> Tensor:
    """``lam (B,)``."""
    reading = read_features(problem, sigma)
    coefficients = reading.features.new_tensor(_RULES[reading.rule])
    return reading.unit * torch.exp(reading.features @ coefficients)


@torch.no_grad()
def read_features(problem: Ruled, sigma: Scalar | None) -> Reading:
    layout = problem.layout
    y = layout.field
    psf = None
    isotropic = False
    weight = y.new_ones(len(y))
    if isinstance(problem, ImageProblem):
        psf = problem.observation.psf
        isotropic = problem.isotropic
        if problem.kind.masked and problem.observation.mask is not None:
            mask = problem.crop(problem.observation.mask)
            y = y.masked_fill(mask == 0, torch.nan)
            # The fidelity's weight is a divisor of lam.
            weight = mask.masked_fill(mask == 0, torch.nan).flatten(1).nanmean(1).nan_to_num(1)
    noise = checked_noise(y) if sigma is None else layout.per_sample(sigma, "sigma")
    edges, texture = _excess_over_noise(noisy_part(y) / per_sample(noise, y), layout.axes)

    windows = problem.windows
    weights = y.new_ones(len(y), *windows.size) if windows.weights is None else windows.weights
    energy = weights.flatten(1).sum(1)
    taps_that_matter = energy.square() / weights.flatten(1).square().sum(1)
    size = taps_that_matter.clamp(max=_LARGEST_FITTED_GROUP[layout.axes]).log()

    one = torch.ones_like(size)
    rule = _DENOISING_RULES[layout.axes]
    gain = one
    sharpness = 0 * one
    if psf is not None:
        rule = "blur"
        gain = psf.sum(SPACE).abs().mean(1)
        sharpness = (psf.square().sum(SPACE).mean(1).sqrt() / gain).log()
    joined_axes = isotropic * math.log(layout.axes) * one
    joined_channels = math.log(y.shape[1]) * one

    scene = [one, edges, texture]
    groups = [size, size * size, texture * size, joined_axes, joined_channels]
    features = torch.stack([*scene, *groups, sharpness], 1)
    return Reading(rule, features, unit=weight * noise * gain / energy.sqrt())


def _excess_over_noise(y: Tensor, axes: int) -> tuple[Tensor, Tensor]:
    """How far a scene in units of its noise stands above it, in logarithms: edges and texture.

    Edges rule the mean square of the differences, and texture their mean logarithm.
    """
    mean_square = y.new_zeros(len(y))
    mean_log = y.new_zeros(len(y))
    for axis in last_axes(axes):
        square, log = _means_along(y, axis)
        mean_square += square / axes
        mean_log += log / axes
    edges = _log_amplitude(mean_square - 1)
    texture = _log_amplitude(torch.expm1(mean_log - _MEAN_LOG_OF_NOISE))
    return edges, texture


def _means_along(y: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """Of half the squared differences, and of ``log1p`` of that. In place, for large images."""
    n = y.shape[axis]
    lag = min(_LAG, n - 1)
    sizes = (y.narrow(axis, lag, n - lag) - y.narrow(axis, 0, n - lag)).abs_().flatten(1)
    count = sizes.isnan().logical_not_().sum(1)
    squares = sizes.clamp_max_(_outlier_limit(sizes)).square_().div_(2)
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
