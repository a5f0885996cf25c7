"""A penalty's value, as a loss."""

import torch
from torch import Tensor

from ..._terms.differences import differences
from ..._terms.penalty import Penalty
from .gradients import absent


def penalise(x: Tensor, penalty: Penalty, smoothing: Tensor | None, axes: int) -> Tensor:
    """`Penalty.value` of the differences along the last ``axes``, or of ``x`` itself for none."""
    v = differences(x, axes) if axes else x
    return penalty.on_differences(v, axes).value(v, smoothing)


def penalise_with_gradients(
    x: Tensor, penalty: Penalty, smoothing: Tensor | None, axes: int, for_map: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """`penalise`, and each sample's gradient for ``x`` and, if ``for_map``, for its weight map."""

    def value_of(x: Tensor, weight_map: Tensor | None = penalty.weight_map) -> Tensor:
        return penalise(x, penalty._replace(weight_map=weight_map), smoothing, axes)

    value, pull_back, *_ = torch.func.vjp(value_of, *((x, penalty.weight_map) if for_map else (x,)))
    d_x, *d_weight_map = (part.contiguous() for part in pull_back(torch.ones_like(value)))
    return value, d_x, d_weight_map[0] if for_map else absent(x)
