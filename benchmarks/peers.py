"""What a user would write without this library, from the papers, in SciPy and in eager PyTorch."""

import math
from typing import Any

import cvxpy
import numpy as np
import prox_tv
import scipy.linalg
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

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


def shrink(u: Tensor, lam: float | Tensor, steps: int, mode: str = "constant") -> Tensor:
    """MM with 3×3 groups. Shifted sums are several times faster than ``conv2d`` on one channel."""

    def box(x: Tensor) -> Tensor:
        x = x[..., :-2] + x[..., 1:-1] + x[..., 2:]
        return x[..., :-2, :] + x[..., 1:-1, :] + x[..., 2:, :]

    v = u
    for _ in range(steps):
        v = u / (1 + lam * box(torch.rsqrt(box(pad(v * v, [2] * 4, mode)) + 1e-16)))
    return v


def ogstv(
    y: Tensor,
    lam: float | Tensor,
    rho: float,
    steps: int,
    transfer: Tensor | None = None,
    fit_rho: float | None = None,
) -> Tensor:
    """The published ADMM with five MM steps, on circular images. ``fit_rho`` selects L1."""
    height, width = y.shape[-2:]
    frequencies = torch.fft.fftfreq(height)[:, None].to(y), torch.fft.rfftfreq(width).to(y)
    laplacian = sum(4 * torch.sin(math.pi * f) ** 2 for f in frequencies)
    blur = y.new_ones(()) if transfer is None else transfer
    inverse = 1 / ((fit_rho or 1) * blur.abs() ** 2 + rho * laplacian)
    data = (fit_rho or 1) * blur.conj() * torch.fft.rfft2(y)
    v = multiplier = torch.cat([torch.zeros_like(y)] * 2, 1)
    fit_multiplier = torch.zeros_like(y)
    for _ in range(steps):
        down, across = (v - multiplier).split(1, 1)
        pull = down.roll(1, -2) - down + across.roll(1, -1) - across
        spectrum = (data + rho * torch.fft.rfft2(pull)) * inverse
        x: Tensor = torch.fft.irfft2(spectrum, (height, width))
        u = torch.cat([x.roll(-1, -2) - x, x.roll(-1, -1) - x], 1) + multiplier
        v = shrink(u, lam / rho, 5, "circular")
        multiplier = u - v
        if fit_rho is not None:
            residual = torch.fft.irfft2(blur * spectrum, (height, width)) - y + fit_multiplier
            fit_multiplier = residual.clamp(-1 / fit_rho, 1 / fit_rho)
            data = fit_rho * blur.conj() * torch.fft.rfft2(y + residual - 2 * fit_multiplier)
    return x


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
