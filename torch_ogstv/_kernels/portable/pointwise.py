"""ADMM's step for a term that acts place by place: a fidelity, or bounds."""

import torch
from torch import Tensor

from ..._terms.fidelities import FIDELITIES
from ..._terms.operands import Proximal, Split, Wanted
from ..._terms.splitting import reflect, relax
from .gradients import absent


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
    pull_back = torch.func.vjp(lambda *operands: _prox(kind, *operands), u, first, second)[1]
    d_u, d_first, d_second = pull_back(d_v + 2 * d_target)
    d_u = (d_u - d_target).contiguous()
    return (
        relaxation * d_u,
        -d_u,
        (2 - relaxation) * d_u,
        d_first.contiguous() if wanted.for_first else absent(u),
        d_second.contiguous() if wanted.for_second else absent(u),
        (d_rhs * split.target).sum_to_size(share.shape) if wanted.for_share else absent(u),
    )


def _prox(kind: str, u: Tensor, first: Tensor, second: Tensor) -> Tensor:
    return (
        torch.clamp(u, first, second) if kind == "box" else FIDELITIES[kind].prox(u, first, second)
    )
