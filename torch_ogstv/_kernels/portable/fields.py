"""The passes with which a run begins and ends."""

import torch
from torch import Tensor

from ..._terms.differences import differences, differences_transposed
from ..._terms.fields import per_sample
from ..._terms.limits import FIRST_EPSILON
from ..._terms.normalisation import Normalisation
from ..._terms.operands import Split, Steps
from ..._terms.splitting import count_axes


def enter(y: Tensor, entry: Normalisation | None, factor: Tensor | None = None) -> Tensor:
    """The normalised data, times any ``factor (B,)``."""
    y = y if entry is None else entry.enter(y)
    return (y if factor is None else per_sample(factor, y) * y).contiguous()


def differenced(x: Tensor, axes: int, factor: float, onto: Tensor | None) -> Tensor:
    """``onto + factor·Dx``."""
    v = differences(x, axes)
    return (factor * v if onto is None else torch.add(onto, v, alpha=factor)).contiguous()


def outliers(
    y: Tensor, entry: Normalisation | None, limit: Tensor, onto: Tensor | None, axes: int
) -> tuple[Tensor, Tensor]:
    """The part ``v`` of the normalised differences beyond ``limit (B,)``, and ``onto + Dᵀv``."""
    dy, limit = differences(enter(y, entry), axes), per_sample(limit, y)
    v = dy - dy.clamp(-limit, limit)
    side = differences_transposed(v, axes)
    return v, side if onto is None else onto + side


def outliers_backward(d_side: Tensor, d_split: Split, v: Tensor) -> Tensor:
    """The gradient for the normalised data, where both parts of a split started as ``v``."""
    axes = count_axes(v, d_side)
    d_v = d_split.target + d_split.v + differences(d_side, axes)
    return differences_transposed(torch.where(v == 0, 0, d_v), axes).contiguous()


def decays(steps: Steps, like: Tensor) -> Tensor:
    """What each step of MM adds to the entries of a group, over ``lam``: ``(steps, 1)``.

    MM cannot revive a group that is zero, and is slow to revive a small one. So the first step
    sees no entry below a fraction of ``lam``, and this help is halved at each step.
    """
    exponents = torch.arange(-steps.first, -steps.stop, -1, dtype=like.dtype, device=like.device)
    return FIRST_EPSILON * exponents.exp2()[:, None]
