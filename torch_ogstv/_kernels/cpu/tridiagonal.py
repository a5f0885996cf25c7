"""Tridiagonal systems by the Thomas algorithm.

Each pivot waits for a division. Sweeping four rows together fills that wait, and needs no
transposition, which would cost more than the arithmetic.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..limits import growth_limit
from .jit import inline, kernel, routine
from .launch import Array, array, launch


class _System(NamedTuple):
    lower: Array
    diag: Array
    upper: Array
    rhs: Array
    x: Array
    eliminated: Array  # for each row in turn, its upper entry and its right side over its pivot


def tridiagonal(lower: Tensor, diag: Tensor, upper: Tensor, rhs: Tensor) -> Tensor:
    x = rhs.new_empty(rhs.shape)
    bands = tuple(map(array, (lower, diag, upper, rhs, x)))
    launch(
        _solve, -(-len(x) // 4), 4 * x.numel(), bands, bands[0].dtype.type(growth_limit(x.dtype))
    )
    return x


@kernel
def _solve(first: int, last: int, bands: tuple[Array, ...], limit: float) -> None:
    batch, n = bands[4].shape
    work = np.empty((min(batch, 4), 2 * n + 16), bands[4].dtype)
    for top in range(4 * first, 4 * last, 4):
        _solve_four(bands, work, top, min(batch - top, 4), limit)


@routine
def _solve_four(bands: tuple[Array, ...], work: Array, top: int, rows: int, limit: float) -> None:
    """With fewer than four rows, the last stands in for the others, and writes the same values."""
    a, b = _system(bands, work, top, 0), _system(bands, work, top, min(1, rows - 1))
    c, d = _system(bands, work, top, min(2, rows - 1)), _system(bands, work, top, rows - 1)
    n = len(a.x)
    p, q, r, s = _first(a), _first(b), _first(c), _first(d)
    for i in range(n - 1):
        p, q, r, s = (
            _down(a, i, p, limit),
            _down(b, i, q, limit),
            _down(c, i, r, limit),
            _down(d, i, s, limit),
        )
    t, u, v, w = p[0] * p[1], q[0] * q[1], r[0] * r[1], s[0] * s[1]
    a.x[n - 1], b.x[n - 1], c.x[n - 1], d.x[n - 1] = t, u, v, w
    for i in range(n - 2, -1, -1):
        t, u, v, w = _up(a, i, t), _up(b, i, u), _up(c, i, v), _up(d, i, w)


@inline
def _system(bands: tuple[Array, ...], work: Array, top: int, k: int) -> _System:
    lower, diag, upper, rhs, x = bands
    return _System(lower[top + k], diag[top + k], upper[top + k], rhs[top + k], x[top + k], work[k])


@inline
def _first(system: _System) -> tuple[float, float]:
    return np.reciprocal(system.diag[0]), system.rhs[0]


@inline
def _down(system: _System, i: int, state: tuple[float, float], limit: float) -> tuple[float, float]:
    """From the inverse pivot and the right side of row ``i`` to those of the next."""
    lower, diag, upper = system.lower[i], system.diag[i + 1], system.upper[i]
    ratio, value = upper * state[0], state[1] * state[0]
    system.eliminated[2 * i], system.eliminated[2 * i + 1] = ratio, value
    fill = lower * ratio
    if abs(fill) > abs(diag) and abs(fill) > limit * (abs(lower) + abs(diag) + abs(upper)):
        system.eliminated[2 * i + 1] = np.nan
    return np.reciprocal(diag - fill), system.rhs[i + 1] - lower * value


@inline
def _up(system: _System, i: int, after: float) -> float:
    at = np.uint64(i)
    system.x[at] = x = (
        system.eliminated[at + at + np.uint64(1)] - system.eliminated[at + at] * after
    )
    return x
