"""Tridiagonal systems by the Thomas algorithm."""

import numpy as np
from torch import Tensor

from ..limits import growth_limit
from .jit import kernel
from .launch import Array, array, launch

# Each pivot waits for a division. Sweeping a few rows together fills that wait, and needs no
# transposition, which would cost more than the arithmetic.
_ROWS = 4


def tridiagonal(lower: Tensor, diag: Tensor, upper: Tensor, rhs: Tensor) -> Tensor:
    x = rhs.new_empty(rhs.shape)
    operands = map(array, (lower, diag, upper, rhs, x))
    launch(_solve, -(-len(x) // _ROWS), 4 * x.numel(), *operands, growth_limit(x.dtype))
    return x


@kernel
def _solve(
    first: int,
    last: int,
    lower: Array,
    diag: Array,
    upper: Array,
    rhs: Array,
    x: Array,
    limit: float,
) -> None:
    batch, n = x.shape
    inverses = np.empty((min(batch, _ROWS), n), x.dtype)
    for top in range(first * _ROWS, last * _ROWS, _ROWS):
        rows = min(_ROWS, batch - top)
        for k in range(rows):
            inverses[k, 0] = 1 / diag[top + k, 0]
            x[top + k, 0] = rhs[top + k, 0]
        for i in range(n - 1):
            for k in range(rows):
                row = top + k
                ratio = lower[row, i] * inverses[k, i]
                fill = ratio * upper[row, i]
                size = abs(lower[row, i]) + abs(diag[row, i + 1]) + abs(upper[row, i])
                inverses[k, i + 1] = np.reciprocal(diag[row, i + 1] - fill)
                x[row, i + 1] = rhs[row, i + 1] - ratio * x[row, i]
                if abs(fill) > limit * size:
                    x[row, i + 1] = np.nan
        for k in range(rows):
            x[top + k, n - 1] *= inverses[k, n - 1]
        for i in range(n - 2, -1, -1):
            for k in range(rows):
                row = top + k
                x[row, i] = (x[row, i] - upper[row, i] * x[row, i + 1]) * inverses[k, i]
