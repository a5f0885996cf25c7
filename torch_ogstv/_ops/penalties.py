"""The operators for a penalty's value."""

from typing import Any

import torch
from torch import Tensor

from .._kernels import portable
from .._terms.fields import per_sample
from .._terms.penalty import Penalty
from .modes import tracked
from .operator import Gradients, Needed, Rule, operator, save_operands
from .results import empty_gradients
from .schemas import Schema


def _result(x: Tensor, *_: Any) -> Tensor:
    return x.new_empty(x.shape[0])


def _results(
    x: Tensor, penalty: Penalty, smoothing: Tensor | None, axes: int, for_map: bool
) -> Gradients:
    return _result(x), *empty_gradients(x, penalty.weight_map if for_map else None)


def _forward(needed: Needed, *operands: Any) -> tuple[Tensor, tuple[Any, ...]]:
    """Each value is one number, so its gradient is known but for a factor, and costs little now."""
    x, penalty, smoothing, axes = operands
    for_map = "weight_map" in needed
    value, d_x, d_weight_map = penalise_with_gradients(x, penalty, smoothing, axes, for_map)
    return value, (d_x, d_weight_map, *operands)


def _backward(
    needed: Needed, grad: Tensor, d_x: Tensor, d_weight_map: Tensor, *operands: Any
) -> Gradients:
    x, penalty, smoothing, axes = operands
    for_map = "weight_map" in needed
    if torch.is_grad_enabled():  # A second derivative has to see where they came from.
        _, d_x, d_weight_map = penalise_with_gradients(x, penalty, smoothing, axes, for_map)
    d_strength = None
    if "strength" in needed:  # The value is linear in it.
        d_strength = penalise(x, penalty._replace(strength=grad), smoothing, axes)
    factor = per_sample(grad, x)
    return factor * d_x, d_strength, factor * d_weight_map if for_map else None


def _shape_is_constant(x: Tensor, penalty: Penalty, smoothing: Tensor | None, axes: int) -> bool:
    return not tracked((penalty.windows.weights, smoothing))


penalise_with_gradients = operator(portable.penalise_with_gradients, _results)
penalise = operator(
    portable.penalise, _result, Rule(save_operands, _backward, _forward), fits=_shape_is_constant
)


def _planes_result(x: Tensor, *_: Any) -> Tensor:
    return x.new_empty(x.shape[:2])


def _planes_forward(needed: Needed, *operands: Any) -> tuple[Tensor, tuple[Any, ...]]:
    value, d_x = roughness_with_gradient(*operands)
    return value, (d_x, *operands)


def _planes_backward(needed: Needed, grad: Tensor, d_x: Tensor, *operands: Any) -> Gradients:
    if torch.is_grad_enabled():
        _, d_x = roughness_with_gradient(*operands)
    return (grad[..., None, None] * d_x,)


roughness_with_gradient = operator(
    portable.roughness_with_gradient,
    lambda x, *_: (_planes_result(x), *empty_gradients(x)),
    schema=Schema.of(portable.roughness_with_gradient, results=2),
)
roughness = operator(
    portable.roughness,
    _planes_result,
    Rule(save_operands, _planes_backward, _planes_forward),
    fits=lambda x, weighting, *_: not tracked(weighting),
)
