"""Tridiagonal systems by cyclic reduction, in logarithmic depth."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._terms.limits import growth_limit
from ..._terms.operands import Bands


class Equations(NamedTuple):
    """``lower·x[i-1] + diag·x[i] + upper·x[i+1] = rhs``, each ``(B, n)``.

    ``middle`` is the diagonal or, where that is said, the sum of the row.
    """

    lower: Tensor
    middle: Tensor
    upper: Tensor
    rhs: Tensor


def tridiagonal(bands: Bands, rhs: Tensor) -> Tensor:
    """Solve ``B`` systems of ``n`` unknowns. One that needs pivoting comes back non-finite."""
    return _reduce(equations_of(bands, rhs), row_sums=False)


def solve_dual(compliance: Tensor, rhs: Tensor) -> Tensor:
    """Solve ``(diag(compliance) + DDᵀ) z = rhs``.

    Adding a tiny compliance to the diagonal's 2 would round it away. So the matrix is given by
    its row sums, which elimination updates with additions of positive numbers alone.
    """
    return _reduce(dual_equations(compliance, rhs), row_sums=True)


def diffuse(weights: Tensor, edge_weights: Tensor, rhs: Tensor) -> Tensor:
    """Solve ``(diag(weights) + Dᵀ diag(edge_weights) D) x = rhs``, by row sums as in `solve_dual`.

    The edge weights are positive, and however large they are, the weights are not rounded away.
    """
    return _reduce(diffusion_equations(weights, edge_weights, rhs), row_sums=True)


def diffusion_equations(weights: Tensor, edge_weights: Tensor, rhs: Tensor) -> Equations:
    return equations_of(Bands(-edge_weights, weights, -edge_weights), rhs)


def equations_of(bands: Bands, rhs: Tensor) -> Equations:
    return Equations(pad(bands.lower, (1, 0)), bands.diag, pad(bands.upper, (0, 1)), rhs)


def dual_equations(compliance: Tensor, rhs: Tensor) -> Equations:
    """The system of `solve_dual`, by its row sums."""
    band = compliance.new_full((1, compliance.shape[1] - 1), -1)
    lower = pad(band, (1, 0))
    upper = pad(band, (0, 1))
    row_sums = compliance + (2 + lower + upper)
    return Equations(lower.expand_as(compliance), row_sums, upper.expand_as(compliance), rhs)


def _reduce(system: Equations, row_sums: bool) -> Tensor:
    """Eliminate the even unknowns, solve for the odd ones, and substitute back."""
    n = system.rhs.shape[-1]
    diag = system.middle - system.lower - system.upper if row_sums else system.middle
    if n == 1:
        return system.rhs / diag

    # The even equations are divided by their pivots. Each odd one lies between two of them.
    scaled = torch.stack(list(system))[..., ::2] / diag[:, ::2]
    even = Equations(*scaled.unbind())
    before = Equations(*scaled[..., : n // 2].unbind())
    after = Equations(*pad(scaled[..., 1:], (0, 1 - n % 2)).unbind())
    odd = Equations(*[band[:, 1::2] for band in system])

    if row_sums:
        middle = odd.middle - odd.lower * before.middle - odd.upper * after.middle
    else:
        fill = odd.lower * before.upper + odd.upper * after.lower
        size = odd.lower.abs() + odd.middle.abs() + odd.upper.abs()
        unstable = fill.abs() > growth_limit(fill.dtype) * size
        middle = torch.where(unstable, torch.nan, odd.middle - fill)
    reduced = Equations(
        lower=-odd.lower * before.lower,
        middle=middle,
        upper=-odd.upper * after.upper,
        rhs=odd.rhs - odd.lower * before.rhs - odd.upper * after.rhs,
    )

    x_odd = pad(_reduce(reduced, row_sums), (1, n % 2))
    x_even = even.rhs - even.lower * x_odd[:, :-1] - even.upper * x_odd[:, 1:]
    return torch.stack([x_even, x_odd[:, 1:]], -1).flatten(1)[:, :n].contiguous()
