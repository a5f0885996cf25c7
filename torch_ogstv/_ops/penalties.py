"""The operator for a penalty's value."""

from typing import Any

from torch import Tensor

from .._kernels import portable
from .._terms.penalty import Penalty
from .modes import tracked
from .operator import Gradients, Needed, Rule, operator, save_operands
from .results import empty_gradients


def _result(x: Tensor, *_: Any) -> Tensor:
    return x.new_empty(x.shape[0])


def _gradients(
    grad: Tensor, x: Tensor, penalty: Penalty, smoothing: Tensor | None, axes: int, for_map: bool
) -> Gradients:
    return empty_gradients(x, penalty.weight_map if for_map else None)


def _backward(
    needed: Needed, grad: Tensor, x: Tensor, penalty: Penalty, smoothing: Tensor | None, axes: int
) -> Gradients:
    d_x, d_weight_map = penalise_backward(grad, x, penalty, smoothing, axes, "weight_map" in needed)
    d_strength = None
    if "strength" in needed:  # The value is linear in it.
        d_strength = penalise(x, penalty._replace(strength=grad), smoothing, axes)
    return d_x, d_strength, d_weight_map


def _shape_is_constant(x: Tensor, penalty: Penalty, smoothing: Tensor | None, axes: int) -> bool:
    return not tracked((penalty.windows.weights, smoothing))


penalise_backward = operator(portable.penalise_backward, _gradients)
penalise = operator(
    portable.penalise, _result, Rule(save_operands, _backward), fits=_shape_is_constant
)
