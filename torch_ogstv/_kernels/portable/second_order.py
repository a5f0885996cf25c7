"""The passes of TGV's second split."""

import torch
from torch import Tensor

from ..._terms.fields import per_sample
from ..._terms.operands import Inside, Split
from ..._terms.penalty import Penalty
from ..._terms.splitting import reflect, relax
from ..._terms.stencils import STENCILS
from .gradients import threshold_backward as pulled_back


def stencil(field: Tensor, onto: Tensor | None, scale: Tensor | None, name: str) -> Tensor:
    """``onto + scale·A field``, for one of the `STENCILS` and a ``scale (B,)``."""
    mapped = STENCILS[name].apply(field)
    mapped = mapped if scale is None else per_sample(scale, field) * mapped
    return (mapped if onto is None else onto + mapped).contiguous()


def threshold(
    w: Tensor, scale: Tensor, split: Split, penalty: Penalty, inside: Inside, relaxation: float
) -> tuple[Tensor, Tensor]:
    """The new ``target`` and ``v``, for the split ``scale·Ew``, all in one norm."""
    u = relax(stencil(w, None, scale, "E"), split, relaxation)
    v = penalty._replace(inside=inside.mask()).threshold(u)
    return reflect(u, v).contiguous(), v.contiguous()


def threshold_backward(
    d_target: Tensor, d_v: Tensor, v: Tensor, penalty: Penalty, inside: Inside, relaxation: float
) -> tuple[Tensor, ...]:
    """The gradients for ``scale·Ew``, the split and the penalty, given the new ``v``."""
    masked = penalty._replace(inside=inside.mask())
    d_u, grads = pulled_back(masked, torch.add(d_v, d_target, alpha=2), v)
    d_u = (d_u - d_target).contiguous()
    return relaxation * d_u, -d_u, (2 - relaxation) * d_u, grads.strength, grads.weight_map
