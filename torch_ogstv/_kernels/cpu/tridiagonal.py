"""Tridiagonal systems by the Thomas algorithm.

Each pivot waits for a division. Sweeping four rows together fills that wait, and needs no
transposition, which would cost more than the arithmetic.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..._terms.fields import empty
from ..._terms.limits import growth_limit
from ..._terms.operands import Bands
from .jit import kernel, routine
from .launch import Array, array, launch

_TOGETHER = 4


class _System(NamedTuple):
    """One system, or a batch of them in rows."""

    lower: Array
    diag: Array
    upper: Array
    rhs: Array
    x: Array


class _Sweep(NamedTuple):
    system: _System
    eliminated: (
        Array  # for each equation in turn, its upper entry and its right side over its pivot
    )


class _Equation(NamedTuple):
    """What elimination has made of one equation."""

    inverse_pivot: float
    rhs: float


def tridiagonal(bands: Bands, rhs: Tensor) -> Tensor:
    x = empty(rhs)
    batch = _System(array(bands.lower), array(bands.diag), array(bands.upper), array(rhs), array(x))
    limit = batch.x.dtype.type(growth_limit(x.dtype))
    launch(_solve, -(-len(x) // _TOGETHER), 4 * x.numel(), batch, limit)
    return x


@kernel
def _solve(first: int, last: int, batch: _System, limit: float) -> None:
    """A task is four contiguous rows."""
    count, n = batch.x.shape
    # The spare entries keep the four rows out of the same sets of the cache.
    work = np.empty((min(count, _TOGETHER), 2 * n + 16), batch.x.dtype)
    for task in range(first, last):
        top = _TOGETHER * task
        _solve_four(batch, work, top, min(count - top, _TOGETHER), limit)


@routine
def _solve_four(batch: _System, work: Array, top: int, rows: int, limit: float) -> None:
    """With fewer than four rows, the last stands in for the others, and writes the same values."""
    a = _sweep(batch, work, top, 0)
    b = _sweep(batch, work, top, min(1, rows - 1))
    c = _sweep(batch, work, top, min(2, rows - 1))
    d = _sweep(batch, work, top, rows - 1)
    n = batch.x.shape[1]
    in_a, in_b, in_c, in_d = _first(a), _first(b), _first(c), _first(d)
    for i in range(n - 1):
        in_a = _down(a, i, in_a, limit)
        in_b = _down(b, i, in_b, limit)
        in_c = _down(c, i, in_c, limit)
        in_d = _down(d, i, in_d, limit)
    x_a, x_b, x_c, x_d = _last(a, in_a), _last(b, in_b), _last(c, in_c), _last(d, in_d)
    for i in range(n - 2, -1, -1):
        x_a = _up(a, i, x_a)
        x_b = _up(b, i, x_b)
        x_c = _up(c, i, x_c)
        x_d = _up(d, i, x_d)


@routine
def _sweep(batch: _System, work: Array, top: int, k: int) -> _Sweep:
    i = top + k
    system = _System(batch.lower[i], batch.diag[i], batch.upper[i], batch.rhs[i], batch.x[i])
    return _Sweep(system, work[k])


@routine
def _first(sweep: _Sweep) -> _Equation:
    return _Equation(np.reciprocal(sweep.system.diag[0]), sweep.system.rhs[0])


@routine
def _down(sweep: _Sweep, i: int, equation: _Equation, limit: float) -> _Equation:
    """From equation ``i`` to the next."""
    system = sweep.system
    lower, diag, upper = system.lower[i], system.diag[i + 1], system.upper[i]
    ratio = upper * equation.inverse_pivot
    value = equation.rhs * equation.inverse_pivot
    sweep.eliminated[2 * i] = ratio
    sweep.eliminated[2 * i + 1] = value
    fill = lower * ratio
    if abs(fill) > abs(diag) and abs(fill) > limit * (abs(lower) + abs(diag) + abs(upper)):
        sweep.eliminated[2 * i + 1] = np.nan
    return _Equation(np.reciprocal(diag - fill), system.rhs[i + 1] - lower * value)


@routine
def _last(sweep: _Sweep, equation: _Equation) -> float:
    x = equation.inverse_pivot * equation.rhs
    sweep.system.x[-1] = x
    return x


@routine
def _up(sweep: _Sweep, i: int, after: float) -> float:
    at = np.uint64(i)  # Unsigned, so that Numba does not test it for wrapping around.
    x = sweep.eliminated[at + at + np.uint64(1)] - sweep.eliminated[at + at] * after
    sweep.system.x[at] = x
    return x
