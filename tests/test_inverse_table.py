"""Operators of every usual kind, crossed with offsets, sizes of ``lam`` and gains."""

import functools
import itertools
import warnings

import numpy as np
import pytest
import skimage.transform
import torch

import torch_ogstv as T
import torch_ogstv.functional as F

import oracles

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Solution may be inaccurate")]

SIDE = 16
IMPULSES = np.eye(SIDE**2).reshape(-1, SIDE, SIDE)


@functools.cache
def matrix_of(kind):
    draw = np.random.default_rng(1)
    if kind == "mask":
        return np.eye(SIDE**2)[draw.random(SIDE**2) < 0.5]
    if kind == "Fourier":
        kept = (draw.random((SIDE, SIDE)) < 0.25) | IMPULSES[0].astype(bool)
        waves = np.fft.fft2(IMPULSES, norm="ortho")[:, kept].T
        return np.concatenate([waves.real, waves.imag])
    if kind == "CT":
        angles = np.arange(0, 180, 30)
        views = [skimage.transform.radon(i, angles, circle=False).ravel() for i in IMPULSES]
        return np.stack(views, 1) / SIDE**0.5
    if kind == "downsampling":
        return IMPULSES.reshape(-1, SIDE // 2, 2, SIDE // 2, 2).mean((2, 4)).reshape(SIDE**2, -1).T
    return draw.standard_normal((SIDE**2 // 2, SIDE**2)) / SIDE


@functools.cache
def posed(kind, offset, lam):
    """The data, the minimiser, and the slope for ``lam`` of its squared error."""
    rows, columns = np.ogrid[:SIDE, :SIDE]
    clean = 0.6 * (np.hypot(rows - 6, columns - 7) < 4.5) + 0.4 * (rows + columns > 19)
    matrix = matrix_of(kind)
    y = matrix @ clean.ravel() + 0.02 * np.random.default_rng(2).standard_normal(len(matrix))

    def minimiser(lam):
        misfit = oracles.through(matrix, y)
        scaled = lambda x: misfit(x) / lam**0.5  # noqa: E731
        return oracles.restore(clean[None], lam**0.5, np.ones((1, 1)), True, misfit=scaled)[0][0]

    errors = [np.sum((minimiser(factor * lam) - clean) ** 2) for factor in (0.97, 1.03)]
    slope = (errors[1] - errors[0]) / (0.06 * lam)
    return y + offset * matrix.sum(1), clean + offset, minimiser(lam) + offset, slope


def solved(kind, offset, lam, gain, dtype, sloped=True):
    """Whether it converged, its distance from the minimiser, and the two slopes."""
    y, clean, minimiser, slope = posed(kind, offset, lam)
    matrix = torch.tensor(gain * matrix_of(kind), dtype=dtype)
    lam = torch.tensor(lam, dtype=dtype, requires_grad=sloped)
    with warnings.catch_warnings(action="ignore", category=T.ConvergenceWarning):
        found = F.solve(
            F.tv2d,
            torch.tensor(gain * y, dtype=dtype),
            gain**2 * lam,
            operator=lambda x: matrix @ x.flatten(),
            adjoint=lambda y: (y @ matrix).view(SIDE, SIDE),
        )
    if sloped:
        (found.x - torch.tensor(clean)).square().sum().backward()
    distance = np.sqrt(np.mean((found.x.detach().numpy() - minimiser) ** 2))
    return bool(found.converged), distance, lam.grad and lam.grad.item(), slope


CELLS = [
    *itertools.product([0, 1000], [1e-1, 1e-2, 1e-4, 1e-6], [1], [torch.float64]),
    *itertools.product([0, 10], [3e-2, 1e-3], [1e-12, 1e12], [torch.float32]),
]


@pytest.mark.parametrize("kind", ["mask", "Fourier", "CT", "downsampling", "random"])
def test_converged_means_near_the_minimiser(kind):
    """The noise is 0.02. CT's smallest singular values amplify it, which takes too many steps."""
    for cell in CELLS:
        if kind == "CT" and cell[1] == 1e-6:
            continue
        converged, distance, ours, slope = solved(kind, *cell)
        assert converged, cell
        assert distance < 0.1 * 0.02, cell
        assert ours == pytest.approx(slope, rel=0.2), cell


def test_what_runs_out_of_steps_says_so_and_stays_near():
    converged, distance, *_ = solved("CT", 0, 1e-6, 1, torch.float64, sloped=False)
    assert not converged
    assert distance < 0.02
