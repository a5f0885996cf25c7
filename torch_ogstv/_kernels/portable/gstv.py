"""MM steps of group-sparse TV, on the differences ``v = Dx``.

With the compliance ``w = 1 / (λΛ(v))``, a step solves ``(diag(w) + DDᵀ) z = Dy``. Then
``x = y − Dᵀz``, and ``v = w ∘ z`` comes without the cancellation of differencing ``x``.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._terms.fields import add_up, as_field
from ..._terms.jumps import divergence
from ..._terms.limits import majoriser_floor
from ..._terms.penalty import Penalty, RowPenalty
from .gradients import majoriser_backward
from .tridiagonal import solve_dual

Solve = Callable[[Tensor, Tensor], Tensor]


class _Step(NamedTuple):
    v: Tensor
    epsilon: Tensor
    compliance: Tensor
    z: Tensor
    out: Tensor


def gstv(
    dy: Tensor, v: Tensor, penalty: RowPenalty, epsilons: Tensor, *, solve: Solve = solve_dual
) -> tuple[Tensor, Tensor]:
    """Take one step from ``v (B, n)`` for each column of ``epsilons``; return ``v`` and ``z``."""
    groups = penalty.on_fields()
    for epsilon in epsilons.unbind(1):
        step = _step(solve, dy, v, groups, epsilon)
        v = step.out
    return v, step.z


def gstv_backward(
    d_v: Tensor,
    d_z: Tensor,
    dy: Tensor,
    v: Tensor,
    penalty: RowPenalty,
    epsilons: Tensor,
    *,
    solve: Solve = solve_dual,
) -> tuple[Tensor, ...]:
    """The gradients for the tensors of `gstv`. It takes the steps again rather than store them."""
    groups = penalty.on_fields()
    history = []
    for epsilon in epsilons.unbind(1):
        history.append(_step(solve, dy, v, groups, epsilon))
        v = history[-1].out

    totals: list[Tensor] = []
    d_epsilons = []
    while history:
        step = history.pop()
        adjoint = solve(step.compliance, d_z + step.compliance * d_v)
        # Two equal forms: each cancels where the other does not.
        by_curvature = -divergence(adjoint).diff() - d_z
        by_compliance = step.compliance * (d_v - adjoint)
        excess = torch.where(step.compliance > 1, by_curvature, by_compliance)
        d_majoriser_weights = as_field(-step.out * excess)
        d_field, grads = majoriser_backward(
            groups, d_majoriser_weights, as_field(step.v), step.epsilon
        )

        terms = [adjoint, grads.strength, grads.weight_map.flatten(1), grads.weights.flatten(1)]
        totals = [add_up(pair) for pair in zip(totals, terms, strict=True)] if totals else terms
        d_epsilons.append(grads.epsilon)
        d_v = d_field.flatten(1)
        d_z = torch.zeros_like(d_z)  # Only the last step's z is a result.
    d_dy, d_strength, d_weight_map, d_weights = totals
    return d_dy, d_v, d_strength, d_weight_map, d_weights, torch.stack(d_epsilons[::-1], 1)


def _step(solve: Solve, dy: Tensor, v: Tensor, penalty: Penalty, epsilon: Tensor) -> _Step:
    majoriser_weights = penalty.majoriser_weights(as_field(v), epsilon).flatten(1)
    compliance = 1 / (majoriser_weights + majoriser_floor(v.dtype))
    z = solve(compliance, dy)
    return _Step(v, epsilon, compliance, z, out=compliance * z)
