"""Accelerated projected gradient steps on the dual of 2-D TV denoising (Beck and Teboulle).

The image is ``y − Dᵀp``. A step is ``p ← project(q + STEP·D(y − Dᵀq))`` onto balls of radius
``lam``, after which ``q`` runs on past ``p`` in the direction of its move.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._terms.differences import differences, differences_transposed
from ..._terms.operands import Dual, Steps
from ..._terms.penalty import Penalty
from .gradients import absent, project_backward

AXES = 2
STEP = 1 / 8  # One over the norm of DᵀD.
DAMPING = 4


def momentum(step: int) -> float:
    return step / (step + DAMPING)


def fista(y: Tensor, dual: Dual, penalty: Penalty, steps: Steps) -> tuple[Tensor, Tensor]:
    """Take the steps on images ``y (B, C, 1, H, W)``, and return ``p`` and ``q (B, 2C, 1, H, W)``.

    Unless the boundary is circular, both are zero for the differences that would wrap around.
    """
    penalty = penalty.on_differences(dual.p, AXES)
    for step in steps.numbers():
        p = penalty.project(ascend(y, dual.q))
        dual = Dual(p, q=p + momentum(step) * (p - dual.p))
    return dual.p, dual.q


def fista_backward(
    d_p: Tensor, d_q: Tensor, y: Tensor, dual: Dual, penalty: Penalty, steps: Steps
) -> tuple[Tensor, ...]:
    """The gradients for the tensors of `fista`. It takes the steps again rather than store them."""
    history = retrace(fista, y, dual, penalty, steps)
    penalty = penalty.on_differences(dual.p, AXES)
    d_y = torch.zeros_like(y)
    d_strength = torch.zeros_like(penalty.strength)
    d_weight_map = absent(y) if penalty.weight_map is None else torch.zeros_like(penalty.weight_map)
    for step, q in reversed(history):
        beta = momentum(step)
        d_u, grads = project_backward(penalty, d_p + (1 + beta) * d_q, ascend(y, q))
        d_x = STEP * differences_transposed(d_u, AXES)
        d_p = -beta * d_q
        d_q = d_u - differences(d_x, AXES)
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
) -> list[tuple[int, Tensor]]:
    """Each step's number and the ``q`` that it starts from, by any `fista` kernel."""
    history = [(steps.first, dual.q)]
    for step in steps.numbers()[:-1]:
        dual = Dual(*fista(y, dual, penalty, Steps(step, 1)))
        history.append((step + 1, dual.q))
    return history


def ascend(y: Tensor, q: Tensor) -> Tensor:
    return q + STEP * differences(primal(y, q), AXES)


def primal(y: Tensor, p: Tensor) -> Tensor:
    """The image that goes with the dual ``p``."""
    return (y - differences_transposed(p, AXES)).contiguous()
