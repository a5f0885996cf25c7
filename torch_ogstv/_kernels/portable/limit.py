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
from .fista import ascend, momentum, step_size
from .gradients import project_backward

# An anchor that is no further than this share outside its ball is taken to be inside.
MARGIN = 2e-5


def pinned_steps(y: Tensor, p: Tensor, start: Dual | None, penalty: Penalty, steps: Steps) -> Dual:
    """The steps for autograd to look into, with their values held still at the constant ``p``."""
    penalty = penalty.on_differences(p, count_axes(p, y))
    anchor = ascend(y.detach(), p)
    outside = _outside(anchor, penalty)
    dual = Dual(p, p) if start is None else Dual(*(_with_value(p, x) for x in start))
    for step in steps.numbers():
        u = _with_value(anchor, ascend(y, dual.q))
        gain = torch.where(outside, penalty.radius(u) * penalty.inverse_lengths(u), 1)
        projected = _with_value(p, penalty.mask(u) * penalty.share(gain))
        dual = Dual(projected, projected + momentum(step) * (projected - dual.p))
    return dual


def anchor_of(y: Tensor, p: Tensor, penalty: Penalty) -> Tensor:
    """What the next step would project, where that is outside its ball, and otherwise zero."""
    penalty = penalty.on_differences(p, count_axes(p, y))
    anchor = penalty.mask(ascend(y, p))
    return anchor.mul_(penalty.share(_outside(anchor, penalty)))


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
    steps: Steps,
) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients of the pinned ``y − Dᵀp`` for ``y``, the strength and the weight map."""
    axes = count_axes(p, y)
    masked = penalty.on_differences(p, axes)
    anchor = anchor_of(y, p, penalty)
    zeros = torch.zeros_like(p)
    dual = Dual(zeros, zeros)
    if steps.length > 1:
        dual = Dual(*linear(grad, dual, anchor, penalty, steps._replace(length=steps.length - 1)))
    # The last step is taken here, because the radius needs what comes before its projection.
    d_p, grads = project_backward(masked, ascend(grad, dual.q), anchor)
    d_y = grad - differences_transposed(d_p, axes)
    return d_y, grads.strength / -step_size(axes), grads.weight_map / -step_size(axes)


def _outside(anchor: Tensor, penalty: Penalty) -> Tensor:
    return (1 + MARGIN) * penalty.radius(anchor) * penalty.inverse_lengths(anchor) < 1


def _with_value(value: Tensor, x: Tensor) -> Tensor:
    """``value``, with the derivatives of ``x``."""
    return value + (x - x.detach())
