"""Tridiagonal systems by cyclic reduction, in logarithmic depth."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..limits import growth_limit


def tridiagonal(lower: Tensor, diag: Tensor, upper: Tensor, rhs: Tensor) -> Tensor:
    """Solve ``B`` systems of ``n`` unknowns. One that needs pivoting comes back non-finite."""
    return _reduce(pad(lower, (1, 0)), diag, pad(upper, (0, 1)), rhs, row_sums=False)


def solve_dual(compliance: Tensor, rhs: Tensor) -> Tensor:
    """Solve ``(diag(compliance) + DDᵀ) z = rhs``.

    Adding a tiny compliance to the diagonal's 2 would round it away. So the matrix is given by
    its row sums, which elimination updates with additions of positive numbers alone.
    """
    return _reduce(*dual_bands(compliance), rhs, row_sums=True)


def dual_bands(compliance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The lower band, the row sums and the upper band of ``diag(compliance) + DDᵀ``."""
    band = compliance.new_full((1, compliance.shape[1] - 1), -1)
    lower, upper = pad(band, (1, 0)), pad(band, (0, 1))
    return (
        lower.expand_as(compliance),
        compliance + (2 + lower + upper),
        upper.expand_as(compliance),
    )


def _reduce(lower: Tensor, middle: Tensor, upper: Tensor, rhs: Tensor, row_sums: bool) -> Tensor:
    """Eliminate the even unknowns, solve for the odd ones, and substitute back."""
    n = rhs.shape[-1]
    diag = middle - lower - upper if row_sums else middle
    if n == 1:
        return rhs / diag

    # Even equations, divided by their pivots. Each odd one lies between two of them.
    even = torch.stack([lower, middle, upper, rhs])[..., ::2] / diag[:, ::2]
    before, after = even[..., : n // 2], pad(even[..., 1:], (0, 1 - n % 2))
    lower, middle, upper, rhs = lower[:, 1::2], middle[:, 1::2], upper[:, 1::2], rhs[:, 1::2]
    if row_sums:
        middle = middle - lower * before[1] - upper * after[1]
    else:
        fill = lower * before[2] + upper * after[0]
        size = lower.abs() + middle.abs() + upper.abs()
        middle = torch.where(fill.abs() > growth_limit(rhs.dtype) * size, torch.nan, middle - fill)
    rhs = rhs - lower * before[3] - upper * after[3]
    odd = pad(_reduce(-lower * before[0], middle, -upper * after[2], rhs, row_sums), (1, n % 2))

    solved = even[3] - even[0] * odd[:, :-1] - even[2] * odd[:, 1:]
    return torch.stack([solved, odd[:, 1:]], -1).flatten(1)[:, :n].contiguous()
