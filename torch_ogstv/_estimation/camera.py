"""A camera's gain and zero, from how the noise in its image grows with the brightness."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from .._terms.fidelities import count_level
from .background import noisy_part
from .blind.holes import filled

_WINDOW = 5  # pixels a side, whose mean is the brightness
_DETAIL_NORM = 70  # of the highest difference in a window, which leaves least of a scene
_ROUNDS = 8
_OUTLYING = 16  # times the expected power
_FLOOR = 0.01  # of the mean power. It limits the weight of places without any light.
_LEAST_LIGHT = 0.1  # of the mean, which is added to each variance
_FEWEST = 100  # windows
_FAINTEST = 1e-6  # of the range
_BRIGHTEST = 0.02  # of the windows
_PLAIN_GROWTH = 4  # of the variance, from the darkest windows to the brightest
_FULL_WELL = 1e5  # photons in a pixel. With more, what looks like noise is a scene without any.
_MOST_OUTLYING = 0.003  # of the windows. Edges and texture make more.


class Camera(NamedTuple):
    """``(y − zero) / gain`` has the variance of counts. Read noise lowers the zero."""

    gain: float
    zero: float
    plain: bool  # whether the noise is plainly that of photons


def camera_of(planes: Tensor) -> Camera:
    """For ``planes (n, H, W)`` with NaN in their gaps.

    The power of the finest detail is regressed on the local mean. Each window is weighted by the
    inverse square of its expected power, which makes this the likeliest line for normal noise.
    """
    light, power = _windows(planes)
    values = planes[planes.isfinite()]
    zero = float(values.min().clamp(max=0)) if len(values) else 0.0
    if len(light) < _FEWEST or not power.any():  # Then it has next to no noise.
        span = float(values.max()) - zero if len(values) else 0.0
        return Camera(_FAINTEST * span or 1.0, zero, plain=False)

    expected, floor = power.mean().expand_as(power), _FLOOR * power.mean()
    for _ in range(_ROUNDS):
        weights, clipped = expected**-2, power.minimum(_OUTLYING * expected)
        mean_light, mean_power = (x @ weights / weights.sum() for x in (light, clipped))
        centred = light - mean_light
        gain = (centred * clipped) @ weights / (centred.square() @ weights)
        expected = (mean_power + gain * centred).maximum(floor)
    if not gain > 0:  # The light is too even to tell, so it is taken to start from zero.
        return Camera(float(power.mean() / (light.mean() - zero)), zero, plain=False)
    ranked, ends = power[light.argsort()], max(int(_BRIGHTEST * len(light)), _FEWEST // 2)
    grows = ranked[-ends:].mean() > _PLAIN_GROWTH * ranked[: len(light) // 5].mean()
    fits = (power > _OUTLYING * expected).double().mean() < _MOST_OUTLYING
    zero = float(mean_light - mean_power / gain)
    possible = light.max() - zero < _FULL_WELL * gain
    return Camera(float(gain), zero, bool(grows and fits and possible))


def noise_of_counts(counts: Tensor) -> Tensor:
    """For each channel, the ``sigma`` that tells `functional.suggest_lam` that a photon is one."""
    field = counts.reshape(len(counts), 1, -1, *counts.shape[-2:])
    return count_level(noisy_part(field)).sqrt().view(-1, *[1] * (counts.ndim - 1))


def photon_weights(counts: Tensor, mask: Tensor | None) -> Tensor:
    """The inverse variances of ``counts (C, H, W)``, from the mean around each, times any mask."""
    light = filled(counts, counts.isfinite())
    light = avg_pool2d(light, _WINDOW, stride=1, padding=_WINDOW // 2, count_include_pad=False)
    weights = light.add_(_LEAST_LIGHT * light.mean()).clamp_(min=_FLOOR).reciprocal_()
    return weights if mask is None else weights * mask


def _windows(planes: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of each whole window, and the power of the finest detail in it."""
    if min(planes.shape[1:]) < _WINDOW:
        return planes.new_empty(0), planes.new_empty(0)
    y = noisy_part(planes[:, None, None].double())[:, 0, 0]
    y = y.masked_fill(y == y.nan_to_num(-torch.inf).max(), torch.nan)  # It may be saturated.
    light = avg_pool2d(y, _WINDOW, stride=1)
    power = (y.diff(n=_WINDOW - 1, dim=1).diff(n=_WINDOW - 1, dim=2) / _DETAIL_NORM).square()
    return light[light.isfinite()], power[light.isfinite()]
