"""MM steps of group-sparse TV, on the differences ``v = Dx``.

With the compliance ``w = 1 / (λΛ(v))``, a step solves ``(diag(w) + DDᵀ) z = Dy``. Then
``x = y − Dᵀz``, and ``v = w ∘ z`` comes without the cancellation of differencing ``x``.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..limits import stiffness_floor
from .groups import Penalty
from .tridiagonal import solve_dual
from .windows import Windows

Solve = Callable[[Tensor, Tensor], Tensor]


def gstv(
    dy: Tensor,
    v: Tensor,
    strength: Tensor,
    profile: Tensor | None,
    weights: Tensor | None,
    floors: Tensor,
    size: int,
) -> tuple[Tensor, Tensor]:
    """Take one step from ``v (B, n)`` for each column of ``floors``; return ``v`` and ``z``."""
    return steps(solve_dual, dy, v, strength, profile, weights, floors, size)


def gstv_backward(
    d_v: Tensor,
    d_z: Tensor,
    dy: Tensor,
    v: Tensor,
    strength: Tensor,
    profile: Tensor | None,
    weights: Tensor | None,
    floors: Tensor,
    size: int,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    """The gradients for the tensors of `gstv`. It takes the steps again rather than store them."""
    return steps_backward(solve_dual, d_v, d_z, dy, v, strength, profile, weights, floors, size)


def steps(
    solve: Solve,
    dy: Tensor,
    v: Tensor,
    strength: Tensor,
    profile: Tensor | None,
    weights: Tensor | None,
    floors: Tensor,
    size: int,
) -> tuple[Tensor, Tensor]:
    penalty = row_penalty(strength, profile, weights, size)
    for floor in floors.unbind(1):
        compliance = _compliance(penalty, v, floor)
        z = solve(compliance, dy)
        v = compliance * z
    return v, z


def steps_backward(
    solve: Solve,
    d_v: Tensor,
    d_z: Tensor,
    dy: Tensor,
    v: Tensor,
    strength: Tensor,
    profile: Tensor | None,
    weights: Tensor | None,
    floors: Tensor,
    size: int,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    penalty = row_penalty(strength, profile, weights, size)
    history = []
    for floor in floors.unbind(1):
        compliance = _compliance(penalty, v, floor)
        history.append((v, floor, compliance, out := compliance * solve(compliance, dy)))
        v = out

    totals: list[Tensor] = []
    d_floors = []
    for v, floor, compliance, out in reversed(history):
        adjoint = solve(compliance, d_z + compliance * d_v)
        # Two equal forms: each cancels where the other does not.
        excess = torch.where(
            compliance > 1, -pad(adjoint, (1, 1)).diff(n=2) - d_z, compliance * (d_v - adjoint)
        )
        d_field, grads = penalty.stiffness_backward(as_field(-out * excess), as_field(v), floor)
        terms = [adjoint, grads.strength, grads.profile.flatten(1), grads.weights.flatten(1)]
        totals = list(map(torch.add, totals, terms)) if totals else terms
        d_floors.append(grads.floor)
        d_v, d_z = d_field.flatten(1), torch.zeros_like(d_z)
    d_dy, d_strength, d_profile, d_weights = totals
    return d_dy, d_v, d_strength, d_profile, d_weights, torch.stack(d_floors[::-1], 1)


def row_penalty(
    strength: Tensor, profile: Tensor | None, weights: Tensor | None, size: int
) -> Penalty:
    """The penalty on rows, which are fields with one component, one plane and one line."""
    windows = Windows((1, 1, size), None if weights is None else weights[:, None, None], False)
    return Penalty(strength, None if profile is None else as_field(profile), windows, 1)


def as_field(rows: Tensor) -> Tensor:
    return rows[:, None, None, None]


def _compliance(penalty: Penalty, v: Tensor, floor: Tensor) -> Tensor:
    return 1 / (penalty.stiffness(as_field(v), floor).flatten(1) + stiffness_floor(v.dtype))
