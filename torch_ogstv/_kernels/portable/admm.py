"""The part of an ADMM step between two linear solves.

The split is ``v = Dx`` with the scaled multiplier ``b``. The solve needs only ``v − b``, so that is
what is stored, as ``target``. Differences wrap around; where the boundary is free, those that
leave ``extent`` are simply not penalised.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .groups import Penalty, inside_extent
from .shrink import mm_step, mm_step_backward
from .windows import Windows


def admm(
    x: Tensor,
    bias: Tensor,
    target: Tensor,
    v: Tensor,
    strength: Tensor,
    profile: Tensor | None,
    weights: Tensor | None,
    floor: Tensor | None,
    size: Sequence[int],
    members: int,
    extent: Sequence[int] | None,
    relaxation: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """Shrink, update the multiplier, and return ``bias + Dᵀtarget``, ``target`` and ``v``.

    With a ``floor``, the shrinkage is one MM step from ``v``. Without, it is a soft threshold.
    """
    axes = v.shape[1] // x.shape[1]
    windows = Windows(size, weights, extent is None)
    penalty = Penalty(strength, profile, windows, members, inside_extent(v, axes, extent))
    u = relax(x, target, v, relaxation)
    v = penalty.threshold(u) if floor is None else mm_step(penalty, u, v, floor)
    return reflect(bias, u, v)


def admm_backward(
    d_rhs: Tensor,
    d_target: Tensor,
    d_out: Tensor,
    v: Tensor,
    out: Tensor,
    strength: Tensor,
    profile: Tensor | None,
    weights: Tensor | None,
    floor: Tensor | None,
    size: Sequence[int],
    members: int,
    extent: Sequence[int] | None,
    relaxation: float,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    """The gradients for the tensors of `admm` other than ``bias``, given its new ``v``, ``out``."""
    axes = v.shape[1] // d_rhs.shape[1]
    windows = Windows(size, weights, extent is None)
    penalty = Penalty(strength, profile, windows, members, inside_extent(v, axes, extent))
    d_target = d_target + differences(d_rhs, axes)
    d_out = d_out + 2 * d_target
    if floor is None:
        d_u, grads = penalty.threshold_backward(d_out, out)
        d_v = torch.zeros_like(v)
    else:
        d_u, d_v, grads = mm_step_backward(penalty, d_out, v, out, floor)
    d_u = d_u - d_target
    return (
        relaxation * differences_transposed(d_u, axes),
        -d_u,
        d_v + (2 - relaxation) * d_u,
        *grads,
    )


def relax(x: Tensor, target: Tensor, v: Tensor, relaxation: float) -> Tensor:
    """What is to be shrunk: ``b + v + relaxation·(Dx − v)``."""
    return relaxation * differences(x, v.shape[1] // x.shape[1]) + (2 - relaxation) * v - target


def reflect(bias: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The results of `admm`, once ``u`` has been shrunk to ``v``."""
    target = 2 * v - u
    return bias + differences_transposed(target, v.shape[1] // bias.shape[1]), target, v


def differences(x: Tensor, axes: int) -> Tensor:
    """Circular forward differences along the last axes: ``(B, C, ...)`` to ``(B, axes·C, ...)``."""
    return torch.cat([x.roll(-1, axis) - x for axis in range(-axes, 0)], 1)


def differences_transposed(field: Tensor, axes: int) -> Tensor:
    parts = field.unflatten(1, (axes, field.shape[1] // axes)).unbind(1)
    terms = [part.roll(1, axis - axes) - part for axis, part in enumerate(parts)]
    return sum(terms[1:], terms[0])
