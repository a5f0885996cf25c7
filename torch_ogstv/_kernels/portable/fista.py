"""Accelerated projected gradient steps on the dual of TV denoising (Beck and Teboulle).

The image is ``y − Dᵀp``. A step is ``p ← project(q + step_size·D(y − Dᵀq))`` onto balls of radius
``lam``, after which ``q`` runs on past ``p`` in the direction of its move.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._terms.differences import differences, differences_transposed
from ..._terms.fields import absent
from ..._terms.operands import Dual, Steps
from ..._terms.penalty import Penalty
from ..._terms.splitting import count_axes
from .gradients import project_backward

DAMPING = 4


def step_size(axes: int) -> float:
    """One over the norm of ``DᵀD``."""
    return 1 / (4 * axes)


def momentum(step: int) -> float:
    return step / (step + DAMPING)


def fista(
    y: Tensor, dual: Dual, penalty: Penalty, steps: Steps, spare: bool = False
) -> tuple[Tensor, Tensor]:
    """Take the steps on images or volumes ``y (B, C, ...)``. Returns ``p``, ``q (B, axes·C, ...)``.

    Unless the boundary is circular, both are zero for the differences that would wrap around. A
    kernel may overwrite a ``spare`` dual.
    """
    penalty = penalty.on_differences(dual.p, count_axes(dual.p, y))
    for step in steps.numbers():
        p = penalty.project(ascend(y, dual.q))
        dual = Dual(p, q=p + momentum(step) * (p - dual.p))
    return dual.p, dual.q


def fista_backward(
    d_p: Tensor,
    d_q: Tensor,
    y: Tensor,
    dual: Dual,
    penalty: Penalty,
    steps: Steps,
    anchor: Tensor | None = None,
) -> tuple[Tensor, ...]:
    """The gradients for the tensors of `fista`. It takes the steps again rather than store them.

    With an ``anchor``, every step has the projection's Jacobian at that.
    """
    history = retrace(fista, y, dual, penalty, steps, anchor)
    axes = count_axes(dual.p, y)
    penalty = penalty.on_differences(dual.p, axes)
    d_y = torch.zeros_like(y)
    d_strength = torch.zeros_like(penalty.strength)
    d_weight_map = absent(y) if penalty.weight_map is None else torch.zeros_like(penalty.weight_map)
    for step, q in reversed(history):
        beta, u = momentum(step), ascend(y, q) if anchor is None else anchor
        d_u, grads = project_backward(penalty, d_p + (1 + beta) * d_q, u)
        d_x = step_size(axes) * differences_transposed(d_u, axes)
        d_p = -beta * d_q
        d_q = d_u - differences(d_x, axes)
        d_y = d_y + d_x
        d_strength = d_strength + grads.strength
        d_weight_map = d_weight_map + grads.weight_map
    return d_y, d_p, d_q, d_strength, d_weight_map


def retrace(
    fista: Callable[..., tuple[Tensor, Tensor]],
    y: Tensor,
    dual: Dual,
    penalty: Penalty,
    steps: Steps,
    anchor: Tensor | None,
) -> list[tuple[int, Tensor]]:
    """Each step's number and the ``q`` that it starts from, or the ``anchor``."""
    if anchor is not None:
        return [(step, anchor) for step in steps.numbers()]
    history = [(steps.first, dual.q)]
    for step in steps.numbers()[:-1]:
        dual = Dual(*fista(y, dual, penalty, Steps(step, 1)))
        history.append((step + 1, dual.q))
    return history


def ascend(y: Tensor, q: Tensor) -> Tensor:
    axes = count_axes(q, y)
    return q + step_size(axes) * differences(primal(y, q), axes)


def primal(y: Tensor, p: Tensor) -> Tensor:
    """The image that goes with the dual ``p``."""
    return (y - differences_transposed(p, count_axes(p, y))).contiguous()
