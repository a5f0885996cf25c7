"""The part of an ADMM step that belongs to the split ``v = Dx``."""

import torch
from torch import Tensor

from ..._terms.differences import differences, differences_transposed
from ..._terms.operands import Split
from ..._terms.penalty import Penalty
from ..._terms.splitting import count_axes, reflect, relax
from .gradients import mm_step_backward, threshold_backward


def admm(
    x: Tensor,
    bias: Tensor | None,
    split: Split,
    penalty: Penalty,
    epsilon: Tensor | None,
    relaxation: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """Shrink, update the multiplier, and return ``bias + Dᵀtarget``, ``target`` and ``v``.

    ``x`` and ``bias`` are fields ``(B, C, ...)``, and the split's are ``(B, axes·C, ...)``. With a
    ``epsilon (B,)``, the shrinkage is one MM step from ``v``. Without, it is a soft threshold.
    """
    axes = count_axes(split.v, x)
    penalty = penalty.on_differences(split.v, axes)
    u = relax(differences(x, axes), split, relaxation)
    v = penalty.threshold(u) if epsilon is None else penalty.mm_step(u, split.v, epsilon)
    target = reflect(u, v)
    side = differences_transposed(target, axes)
    return side if bias is None else bias + side, target, v


def admm_backward(
    d_rhs: Tensor,
    d_target: Tensor,
    d_out: Tensor,
    v: Tensor,
    out: Tensor,
    penalty: Penalty,
    epsilon: Tensor | None,
    relaxation: float,
) -> tuple[Tensor, ...]:
    """The gradients for the tensors of `admm` other than ``bias``, given its new ``v``, ``out``."""
    axes = count_axes(v, d_rhs)
    penalty = penalty.on_differences(v, axes)
    d_target = d_target + differences(d_rhs, axes)
    d_out = d_out + 2 * d_target
    if epsilon is None:
        d_u, grads = threshold_backward(penalty, d_out, out)
        d_v = torch.zeros_like(v)
    else:
        d_u, d_v, grads = mm_step_backward(penalty, d_out, v, out, epsilon)
    d_u = d_u - d_target
    d_x = relaxation * differences_transposed(d_u, axes)
    return d_x, -d_u, d_v + (2 - relaxation) * d_u, *grads
