"""Accelerated projected gradient steps on the dual of 2-D TV denoising (Beck and Teboulle).

The image is ``y − Dᵀp``. A step is ``p ← project(q + STEP·D(y − Dᵀq))`` onto balls of radius
``lam``, after which ``q`` runs on past ``p`` in the direction of its move.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .admm import differences, differences_transposed
from .groups import Penalty, absent, inside_extent
from .windows import Windows

STEP = 1 / 8  # One over the norm of DᵀD.
DAMPING = 4


def momentum(step: int) -> float:
    return step / (step + DAMPING)


def fista(
    y: Tensor,
    p: Tensor,
    q: Tensor,
    strength: Tensor,
    profile: Tensor | None,
    members: int,
    circular: bool,
    first: int,
    count: int,
) -> tuple[Tensor, Tensor]:
    """Take the steps numbered ``first`` to ``first + count - 1``, and return ``p`` and ``q``.

    Unless ``circular``, both are zero for the differences that would wrap around.
    """
    penalty = _penalty(p, strength, profile, members, circular)
    for step in range(first, first + count):
        previous, p = p, penalty.project(_ascend(y, q))
        q = p + momentum(step) * (p - previous)
    return p, q


def fista_backward(
    d_p: Tensor,
    d_q: Tensor,
    y: Tensor,
    p: Tensor,
    q: Tensor,
    strength: Tensor,
    profile: Tensor | None,
    members: int,
    circular: bool,
    first: int,
    count: int,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """The gradients for the tensors of `fista`. It takes the steps again rather than store them."""
    penalty = _penalty(p, strength, profile, members, circular)
    history = retrace(fista, y, p, q, strength, profile, members, circular, first, count)
    d_y, d_strength = torch.zeros_like(y), torch.zeros_like(strength)
    d_profile = absent(y) if profile is None else torch.zeros_like(profile)
    for step, q in history:
        beta = momentum(step)
        d_u, grads = penalty.project_backward(d_p + (1 + beta) * d_q, _ascend(y, q))
        d_x = STEP * differences_transposed(d_u, 2)
        d_p, d_q = -beta * d_q, d_u - differences(d_x, 2)
        d_y, d_strength, d_profile = (
            d_y + d_x,
            d_strength + grads.strength,
            d_profile + grads.profile,
        )
    return d_y, d_p, d_q, d_strength, d_profile


def retrace(
    fista: Callable[..., tuple[Tensor, Tensor]], y: Tensor, p: Tensor, q: Tensor, *args: Any
) -> list[tuple[int, Tensor]]:
    """Each step's number and starting ``q``, last step first, from any `fista` kernel."""
    *operands, first, count = args
    history = [(first, q)]
    for step in range(first, first + count - 1):
        p, q = fista(y, p, q, *operands, step, 1)
        history.append((step + 1, q))
    return history[::-1]


def _ascend(y: Tensor, q: Tensor) -> Tensor:
    return q + STEP * differences(y - differences_transposed(q, 2), 2)


def _penalty(
    p: Tensor, strength: Tensor, profile: Tensor | None, members: int, circular: bool
) -> Penalty:
    inside = inside_extent(p, 2, None if circular else p.shape[2:])
    return Penalty(strength, profile, Windows((1, 1, 1), None, circular), members, inside)
