"""Rounding, zero-locking, worst cases, and the figures in the papers."""

import numba
import numpy as np
import pytest
import scipy.ndimage
import skimage.data
import torch

import torch_ogstv.functional as F
from torch_ogstv._kernels.cpu.tv import Row, Stretch, _search

from layers import DENOISERS, each, psnr, rms

pytestmark = pytest.mark.slow


def blocks(n):
    """Donoho and Johnstone's test signal."""
    places = torch.tensor([0.1, 0.13, 0.15, 0.23, 0.25, 0.4, 0.44, 0.65, 0.76, 0.78, 0.81])
    heights = torch.tensor([4, -5, 3, -4, 5, -4.2, 2.1, 4.3, -3.1, 2.1, -4.2])
    return ((torch.arange(1, n + 1)[:, None] / n > places) * heights).sum(1)


def photograph(device, size=96):
    return torch.tensor(
        skimage.data.camera()[90 : 90 + size, 180 : 180 + size] / 255, device=device
    )


def test_mtvd_paper_example(device):
    clean = blocks(256).to(device)
    y = clean + 0.5 * torch.randn(100, 256).to(device)
    errors = [(f(y, 2.0) - clean).square().mean(1).sqrt().mean().item() for f in (F.tv1d, F.mtvd1d)]
    assert errors == pytest.approx([0.30, 0.19], abs=0.015)


@pytest.mark.parametrize(("noise", "lam"), [(0.0, 1.0), (0.1, 3.0)])
def test_float32_gstv_on_long_flat_runs(noise, lam, kernels, device):
    y = (blocks(262_144) + noise * torch.randn(262_144)).to(device)
    assert (F.gstv1d(y, lam, iters=20) - F.gstv1d(y.double(), lam, iters=20)).abs().max() < 1e-3


@each(DENOISERS, "tv1d-mm", "gstv1d", "mtvd1d", "shrink2d", "tv2d", "ogstv2d")
@pytest.mark.parametrize("strength", [1, 3])
def test_clean_steps_do_not_lock(layer, strength, device):
    y = torch.zeros(32, 48, device=device)
    y[8:24, 15:35] = 1
    lam = strength * layer.lam
    assert (layer(y, lam) - layer(y.double(), lam, tol=1e-7)).abs().max() < 1e-2


@each(DENOISERS, "tv1d-mm", "gstv1d", "mtvd1d", "shrink1d", "shrink2d", "tv2d", "ogstv2d")
@pytest.mark.parametrize("strength", [0.3, 1])
def test_default_steps_reach_one_percent_of_the_noise(layer, strength, device):
    y = photograph(device, 64) + 0.1 * torch.randn(64, 64).to(device)
    lam = strength * layer.lam
    assert rms(layer(y.float(), lam) - layer(y, lam, tol=1e-6)) < 0.001


@each(DENOISERS, "tv1d-mm", "gstv1d", "shrink2d", "tv2d", "ogstv2d")
def test_gradients_stay_finite_for_300_float32_steps(layer, kernels, device):
    y = torch.stack(
        [torch.zeros(8, 20), torch.ones(8, 20), torch.eye(8, 20).cumsum(1), torch.randn(8, 20)]
    )
    y, lam = (
        y.to(device).requires_grad_(),
        torch.tensor(3 * layer.lam, device=device, requires_grad=True),
    )
    grads = torch.autograd.grad((layer(y, lam, iters=300) * torch.randn_like(y)).sum(), (y, lam))
    assert all(grad.abs().max() < 1e3 for grad in grads)


SIGNALS = {
    "noise": lambda n: torch.randn(n),
    "walk": lambda n: torch.randn(n).cumsum(0),
    "ramp": lambda n: torch.linspace(0, 1, n),
    "parabola": lambda n: torch.linspace(-1, 1, n) ** 2 + 1e-5 * torch.randn(n),
    "ties": lambda n: torch.randint(3, (n,)),
    "offset": lambda n: 1e5 + blocks(n) + torch.randn(n),
    "constant": lambda n: torch.full((n,), 0.1),
}


@pytest.mark.parametrize("name", SIGNALS)
@pytest.mark.parametrize("lam", [0.01, 1.0, 300.0, "map"])
def test_exact_tv_is_optimal_on_long_signals(name, lam, split_work, device):
    y = SIGNALS[name](100_000).to(device, torch.float64)
    lam = 2 * torch.rand_like(y[1:]) if lam == "map" else lam
    assert F.optimality_residual(F.tv1d, F.tv1d(y, lam), y, lam) < 1e-11 * len(y) * (
        1 + y.abs().max() / 100
    )


def test_exact_tv_leaves_ramps_to_the_linear_method():
    """The direct search would be quadratic here, so it has to give up early."""
    n = 200_000
    row = Row(np.linspace(0, 1, n), np.ones(1), np.empty(n), np.empty(n, np.int8))
    args = row, Stretch(0, n, 0.0, 0.0)
    assert numba.njit(lambda args: _search(*args))(args)[0] < n // 50


@pytest.mark.parametrize("name", SIGNALS)
def test_exact_tv_does_not_hide_nan(name, device):
    y = SIGNALS[name](5000).to(device, torch.float64)
    y[4000] = torch.nan
    assert F.tv1d(y, 1.0)[4000].isnan()


def test_exact_tv_gradient_sees_jumps_below_rounding(device):
    y = torch.tensor([1024.0, 1024.25], device=device, requires_grad=True)
    x = F.tv1d(y, 0.125 - 1e-5)
    assert x[0] == x[1]
    assert torch.autograd.grad(x[0], y)[0].tolist() == [1, 0]


@each(DENOISERS, "tv1d-mm", "gstv1d", "mtvd1d", "shrink2d", "ogstv2d")
def test_cost_history(layer, device):
    y, options = layer.data(2, device=device), layer.options
    history = F.cost_history(layer.function, y, layer.lam, iters=12, **options)
    assert history.shape == (12, 2)
    for steps in (1, 12):
        expected = F.cost(layer.function, layer(y, iters=steps), y, layer.lam, **options)
        torch.testing.assert_close(history[steps - 1], expected)
    assert (history[-1] <= history[0]).all()
    if layer.function is not F.ogstv2d:  # ADMM is not a descent method.
        assert (history.diff(dim=0) < 1e-12).all()
        done, early = (
            F.optimality_residual(layer.function, x, y, layer.lam, **options)
            for x in (layer(y, tol=1e-11), y)
        )
        assert done.max() < 1e-8 < 1e-3 < early.min()


def shaken(device):
    """A curved stroke, like a camera's shake."""
    t, psf = np.linspace(0, 1, 200), np.zeros((13, 13))
    np.add.at(psf, ((1 + 10 * t**2).astype(int), (6 + 5 * np.sin(5 * t)).astype(int)), 1 / 200)
    return torch.tensor(psf, device=device)


def test_free_boundary_restores_a_crop_nearly_as_well_as_the_circular_ideal(device):
    scene, psf, inside = photograph("cpu", 200), shaken(device), np.s_[20:-20, 20:-20]
    clean, noise = scene[inside].to(device), 0.01 * torch.randn(160, 160).to(device)
    crop = clean.new_tensor(scipy.ndimage.convolve(scene, psf.cpu())[inside]) + noise
    wrapped = (
        clean.new_tensor(scipy.ndimage.convolve(scene[inside], psf.cpu(), mode="wrap")) + noise
    )
    ideal = psnr(F.ogstv2d(wrapped, 2e-4, psf=psf, boundary="circular"), clean)
    assert psnr(F.ogstv2d(crop, 2e-4, psf=psf), clean) > ideal - 1.5
    assert psnr(F.ogstv2d(crop, 2e-4, psf=psf, boundary="circular"), clean) < ideal - 4
