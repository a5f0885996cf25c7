"""The derivative of the minimiser of TV denoising, from where a long run of `fista` ended.

The steps' own derivative is chaotic in a long run: projections flip at ties while the momentum is
near one. So the projection's Jacobian ``J`` is frozen at the *anchor*, which is what the next step
would project, and the same accelerated steps are taken on the change. Their result is a polynomial
in one matrix. That makes the derivative for ``y`` symmetric, with a norm of at most one.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._terms.differences import differences_transposed
from ..._terms.operands import Dual, Steps
from ..._terms.penalty import Penalty
from ..._terms.splitting import count_axes
from .fista import ascend, momentum, primal, step_size
from .gradients import project_backward

# An anchor that is no further than this share outside its ball is taken to be inside.
MARGIN = 2e-5


def fista_limit(y: Tensor, p: Tensor, penalty: Penalty, count: int) -> Tensor:
    """``y − Dᵀp``, where the constant ``p`` came from ``count`` steps of `fista`."""
    return primal(y, p)


def pinned_steps(y: Tensor, p: Tensor, penalty: Penalty, count: int) -> Tensor:
    """`fista_limit` for autograd to look into: the steps again, with their values held still."""
    penalty = penalty.on_differences(p, count_axes(p, y))
    anchor = ascend(y.detach(), p)
    outside = _outside(anchor, penalty)
    dual = Dual(p, p)
    for step in range(count):
        u = _with_value(anchor, ascend(y, dual.q))
        gain = torch.where(outside, penalty.radius(u) * penalty.inverse_lengths(u), 1)
        projected = _with_value(p, penalty.mask(u) * penalty.share(gain))
        dual = Dual(projected, projected + momentum(step) * (projected - dual.p))
    return fista_limit(y, dual.p, penalty, count)


def fista_linear(
    y: Tensor, dual: Dual, anchor: Tensor, penalty: Penalty, steps: Steps
) -> tuple[Tensor, Tensor]:
    """`fista`, with the Jacobian at ``anchor`` in the place of the projection."""
    penalty = penalty.on_differences(dual.p, count_axes(dual.p, y))
    for step in steps.numbers():
        p, _ = project_backward(penalty, ascend(y, dual.q), anchor)
        dual = Dual(p, q=p + momentum(step) * (p - dual.p))
    return dual.p, dual.q


def limit_gradients(
    linear: Callable[..., tuple[Tensor, Tensor]],
    grad: Tensor,
    y: Tensor,
    p: Tensor,
    penalty: Penalty,
    count: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients of `pinned_steps` for ``y``, strength and weight map, by any `fista_linear`."""
    axes = count_axes(p, y)
    masked = penalty.on_differences(p, axes)
    anchor = masked.mask(ascend(y, p))
    anchor *= masked.share(_outside(anchor, masked))
    zeros = torch.zeros_like(p)
    dual = Dual(zeros, zeros)
    if count > 1:
        dual = Dual(*linear(grad, dual, anchor, penalty, Steps(0, count - 1)))
    # The last step is taken here, because the radius needs what comes before its projection.
    d_p, grads = project_backward(masked, ascend(grad, dual.q), anchor)
    d_y = grad - differences_transposed(d_p, axes)
    return d_y, grads.strength / -step_size(axes), grads.weight_map / -step_size(axes)


def _outside(anchor: Tensor, penalty: Penalty) -> Tensor:
    return (1 + MARGIN) * penalty.radius(anchor) * penalty.inverse_lengths(anchor) < 1


def _with_value(value: Tensor, x: Tensor) -> Tensor:
    """``value``, with the derivatives of ``x``."""
    return value + (x - x.detach())
