"""A penalty's value, as a loss."""

import torch
from torch import Tensor

from ..._terms.differences import differences, differences_transposed
from ..._terms.fields import absent, per_sample
from ..._terms.normalisation import normalise
from ..._terms.penalty import Penalty
from .gradients import fold_weight_map


def penalise(x: Tensor, penalty: Penalty, smoothing: Tensor | None, axes: int) -> Tensor:
    """`Penalty.value` of the differences along the last ``axes``, or of ``x`` itself for none."""
    v = differences(x, axes) if axes else x
    return penalty.on_differences(v, axes).value(v, smoothing)


def penalise_with_gradients(
    x: Tensor, penalty: Penalty, smoothing: Tensor | None, axes: int, for_map: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """`penalise`, and each sample's gradient for ``x`` and, if ``for_map``, for its weight map."""
    v = differences(x, axes) if axes else x
    penalty = penalty.on_differences(v, axes)
    value = penalty.value(v, smoothing)
    v, scale = normalise(v)
    weight_map = 1.0 if penalty.weight_map is None else penalty.weight_map_of(v)
    if penalty.separable and smoothing is None:
        slopes = v.sign()
    else:
        energy = penalty.windows.collect(penalty.pool(penalty.squared_weights(v) * v * v))
        if smoothing is not None:
            energy = energy + (smoothing / per_sample(scale, v)).square()
        flat = energy == 0
        # A second derivative cubes the inverse norm, which for so small a group would overflow.
        energy = torch.where(energy < torch.finfo(v.dtype).tiny ** 0.6, energy.detach(), energy)
        inverse_norms = torch.where(flat, 1, energy).rsqrt() * ~flat
        slopes = weight_map * v * penalty.share(penalty.windows.spread(inverse_norms))
    slopes = per_sample(penalty.strength, v) * penalty.mask(slopes)  # for the weighted entries

    d_v = weight_map * slopes
    d_x = (differences_transposed(d_v, axes) if axes else d_v).contiguous()
    if penalty.weight_map is None or not for_map:
        return value, d_x, absent(x)
    d_weight_map = fold_weight_map(per_sample(scale, v) * (v * slopes), penalty.weight_map)
    return value, d_x, d_weight_map.contiguous()
