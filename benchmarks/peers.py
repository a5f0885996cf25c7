"""What a user would write without this library, from the papers, for signals."""

from typing import Any

import cvxpy
import numpy as np
import prox_tv
import scipy.linalg
from numpy.typing import NDArray

Array = NDArray[Any]


def tv_rows(y: Array, lam: float, method: str) -> Array:
    return np.stack([prox_tv.tv1_1d(row, lam, method=method) for row in y])


def mtvd_rows(y: Array, lam: float, nonconvexity: float, steps: int) -> Array:
    def solve(row: Array) -> Array:
        x = prox_tv.tv1_1d(row, lam, method="condat")
        for _ in range(steps):
            lift = nonconvexity * (x - prox_tv.tv1_1d(x, lam / nonconvexity, method="condat"))
            x = prox_tv.tv1_1d(row + lift, lam, method="condat")
        return x

    return np.stack([solve(row) for row in y])


def gtsv_rows(*bands: Array) -> Array:
    return np.stack([scipy.linalg.lapack.dgtsv(*system)[3] for system in zip(*bands, strict=True)])


def gstv_rows(y: Array, lam: float, size: int, steps: int) -> Array:
    """In float64, as this solve loses its digits in float32. All the rest is vectorised."""

    def moving_sum(v: Array) -> Array:
        return sum(v[:, k : v.shape[1] - size + 1 + k] for k in range(size))  # type: ignore[return-value]

    v = dy = np.diff(y)
    bands = np.full((len(y), 2, dy.shape[1]), -1.0)
    for _ in range(steps):
        norms = np.sqrt(moving_sum(np.pad(v * v, [(0, 0), (size - 1, size - 1)])) + 1e-30)
        compliance = 1 / (lam * moving_sum(1 / norms))
        bands[:, 1] = compliance + 2
        z = np.stack(
            [
                scipy.linalg.solveh_banded(*system, check_finite=False)
                for system in zip(bands, dy, strict=True)
            ]
        )
        v = compliance * z
    return y + np.diff(np.pad(z, [(0, 0), (1, 1)]))


def trend_rows(y: Array, lam: float, tol: float) -> Array:
    """One problem is set up, and then solved for each row."""
    data = cvxpy.Parameter(y.shape[1])
    x = cvxpy.Variable(y.shape[1])
    cost = cvxpy.sum_squares(x) / 2 - data @ x + lam * cvxpy.norm1(cvxpy.diff(x, 2))
    problem = cvxpy.Problem(cvxpy.Minimize(cost))
    rows = []
    for data.value in y:
        problem.solve(cvxpy.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
        rows.append(x.value)
    return np.stack(rows)
