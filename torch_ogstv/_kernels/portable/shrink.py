"""One MM step of overlapping-group shrinkage."""

from torch import Tensor

from ..._terms.penalty import Penalty
from .gradients import mm_step_backward


def shrink(u: Tensor, v: Tensor, penalty: Penalty) -> Tensor:
    """Step from the field ``v`` toward the shrinkage of ``u``. All components share their norms."""
    return penalty.mm_step(u, v)


def shrink_backward(grad: Tensor, v: Tensor, out: Tensor, penalty: Penalty) -> tuple[Tensor, ...]:
    """The gradients for the tensors of `shrink`, given its result ``out``."""
    d_u, d_v, grads = mm_step_backward(penalty, grad, v, out, None)
    return d_u, d_v, grads.strength, grads.weight_map, grads.weights
