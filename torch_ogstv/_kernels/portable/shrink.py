"""One MM step of overlapping-group shrinkage."""

from collections.abc import Sequence

from torch import Tensor

from .groups import Gradients, Penalty
from .windows import Windows


def shrink(
    u: Tensor,
    v: Tensor,
    strength: Tensor,
    profile: Tensor | None,
    weights: Tensor | None,
    size: Sequence[int],
    circular: bool,
) -> Tensor:
    """Step from ``v`` toward the shrinkage of ``u``. All components share their norms."""
    penalty = Penalty(strength, profile, Windows(size, weights, circular), u.shape[1])
    return mm_step(penalty, u, v, None)


def shrink_backward(
    grad: Tensor,
    v: Tensor,
    out: Tensor,
    strength: Tensor,
    profile: Tensor | None,
    weights: Tensor | None,
    size: Sequence[int],
    circular: bool,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """The gradients for the tensors of `shrink`, given its result ``out``."""
    penalty = Penalty(strength, profile, Windows(size, weights, circular), v.shape[1])
    d_u, d_v, grads = mm_step_backward(penalty, grad, v, out, None)
    return d_u, d_v, grads.strength, grads.profile, grads.weights


def mm_step(penalty: Penalty, u: Tensor, v: Tensor, floor: Tensor | None) -> Tensor:
    return u / (1 + penalty.stiffness(v, floor))


def mm_step_backward(
    penalty: Penalty, grad: Tensor, v: Tensor, out: Tensor, floor: Tensor | None
) -> tuple[Tensor, Tensor, Gradients]:
    # The step's input u appears only through out, which the next step saves in any case.
    d_u = grad / (1 + penalty.stiffness(v, floor))
    return d_u, *penalty.stiffness_backward(-d_u * out, v, floor)
