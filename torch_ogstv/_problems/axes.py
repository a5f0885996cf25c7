"""A factor on ``lam`` for each spatial axis."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._terms.limits import least_profile
from .._terms.penalty import Penalty
from .._terms.units import normalise
from . import checks as check
from .layout import Layout


def axis_factors(
    layout: Layout, axis_weights: check.AxisWeights, extend: Callable[[Tensor], Tensor]
) -> Tensor:
    """The factors as a field that broadcasts against the differences of a scene."""
    weights = check.axis_weights(axis_weights, layout.axes)
    fields = [layout.lam(weight, name="axis_weights") for weight in weights]
    batch, channels, *space = layout.field.shape
    if all(n == 1 for field in fields for n in field.shape[2:]):
        return torch.cat([field.expand(batch, channels, 1, 1, 1) for field in fields], 1)
    return extend(torch.cat([field.expand(batch, channels, *space) for field in fields], 1))


def lifted(factors: Tensor, tol: float | None) -> Tensor:
    """As in `Penalty.lifted`."""
    relative, unit = normalise(factors.detach())
    lift = (least_profile(factors.dtype, tol) - relative).clamp(min=0)
    return factors + lift * unit.view(-1, 1, 1, 1, 1)


def along_axes(penalty: Penalty, factors: Tensor, scene: Tensor) -> Penalty:
    """The penalty with a profile for each of its components."""
    profile, unit = normalise(factors)
    if penalty.profile is not None:
        repeats = profile.shape[1] // penalty.profile.shape[1]
        profile = profile * penalty.profile.repeat(1, repeats, 1, 1, 1)
    profile = profile.expand(-1, -1, *scene.shape[2:])
    return penalty._replace(strength=unit * penalty.strength, profile=profile)
