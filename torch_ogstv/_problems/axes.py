"""A factor on ``lam`` for each spatial axis."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._ops import differentiated
from .._terms.limits import least_weight
from .._terms.normalisation import normalise
from .._terms.penalty import Penalty
from . import checks as check
from .layout import Layout


def axis_factors(
    layout: Layout, axis_weights: check.AxisWeights, extend: Callable[[Tensor], Tensor]
) -> Tensor:
    """The factors as a field that broadcasts against the differences of a latent image."""
    weights = check.axis_weights(axis_weights, layout.axes)
    fields = [layout.lam(weight, name="axis_weights") for weight in weights]
    batch, channels, *space = layout.field.shape
    if all(n == 1 for field in fields for n in field.shape[2:]):
        return torch.cat([field.expand(batch, channels, 1, 1, 1) for field in fields], 1)
    return extend(torch.cat([field.expand(batch, channels, *space) for field in fields], 1))


def differentiable_factors(factors: Tensor, tol: float | None) -> Tensor:
    """As in `Penalty.lifted`, if they need a gradient."""
    if not differentiated(factors):
        return factors
    relative, scale = normalise(factors.detach())
    lift = (least_weight(factors.dtype, tol) - relative).clamp(min=0)
    return factors + lift * scale.view(-1, 1, 1, 1, 1)


def along_axes(penalty: Penalty, factors: Tensor, latent: Tensor) -> Penalty:
    """The penalty with a weight map for each of its components."""
    weight_map, scale = normalise(factors)
    if penalty.weight_map is not None:
        repeats = weight_map.shape[1] // penalty.weight_map.shape[1]
        weight_map = weight_map * penalty.weight_map.repeat(1, repeats, 1, 1, 1)
    weight_map = weight_map.expand(-1, -1, *latent.shape[2:])
    return penalty._replace(strength=scale * penalty.strength, weight_map=weight_map)
