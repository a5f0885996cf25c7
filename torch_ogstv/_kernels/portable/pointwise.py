"""ADMM's step for a term that acts place by place: a fidelity, or bounds."""

import torch
from torch import Tensor

from ..._terms.fidelities import FIDELITIES, STEEPEST
from ..._terms.limits import norm_floor
from ..._terms.operands import Proximal, Split, Wanted
from ..._terms.splitting import reflect, relax
from .gradients import folded_to


def pointwise(
    ax: Tensor, onto: Tensor | None, split: Split, function: Proximal, relaxation: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Update the split by the prox, and return ``onto + share·target``, ``target``, ``v``."""
    u = relax(ax, split, relaxation)
    v = _prox(function.kind, u, function.first, function.second)
    target = reflect(u, v)
    rhs = function.share * target if onto is None else torch.addcmul(onto, function.share, target)
    return rhs.contiguous(), target.contiguous(), v.contiguous()


def pointwise_backward(
    d_rhs: Tensor,
    d_target: Tensor,
    d_v: Tensor,
    split: Split,
    function: Proximal,
    wanted: Wanted,
    relaxation: float,
) -> tuple[Tensor, ...]:
    """The gradients for the tensors of `pointwise` other than ``onto``, given its new ``split``."""
    first, second, share, kind = function
    u = reflect(split.target, split.v)
    d_target = torch.addcmul(d_target, share, d_rhs)
    d_v = torch.add(d_v, d_target, alpha=2)
    by_u, by_first, by_second = _derivatives(kind, u, first, second)
    d_u = (by_u * d_v - d_target).contiguous()
    d_first = by_first * d_v if wanted.for_first else None
    d_second = by_second * d_v if wanted.for_second else None
    d_share = d_rhs * split.target if wanted.for_share else None
    pairs = ((d_first, first), (d_second, second), (d_share, share))
    d_function = (folded_to(grad, operand).contiguous() for grad, operand in pairs)
    return relaxation * d_u, -d_u, (2 - relaxation) * d_u, *d_function


def _prox(kind: str, u: Tensor, first: Tensor, second: Tensor) -> Tensor:
    if kind == "box":
        return torch.clamp(u, first, second)
    return FIDELITIES[kind].prox(u, first, second)


def _derivatives(kind: str, u: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, ...]:
    """Those of `_prox`, for ``u`` and the two operands."""
    if kind == "box":
        below, above = u < first, u > second
        return ~(below | above), below, above
    y, weights = first, second
    if kind == "l2":
        kept = (1 + weights).reciprocal()
        return kept, weights * kept, (y - u) * kept * kept
    if kind == "l1":
        reaches = (u - y).abs() < weights
        return ~reaches, reaches, (y - u).sign() * ~reaches
    middle, z = u - weights, _prox(kind, u, y, weights)
    constrained = (weights > 0) | (u > 0)
    inverse = torch.rsqrt(middle * middle + 4 * weights * y + norm_floor(u.dtype)) * constrained
    by_y = torch.where(y == 0, torch.minimum(weights, STEEPEST * middle.abs()), weights)
    return torch.where(constrained, z * inverse, 1), by_y * inverse, (y - z) * inverse
