"""What ``tol`` promises, and what is said when a result or a gradient is not finite."""

import warnings

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_ogstv as T
import torch_ogstv.functional as F
from benchmarks.unphotographic import cartoon

import oracles
from layers import LAYERS, each, rms
from samples import check, reseed, rng

pytestmark = pytest.mark.filterwarnings(
    "ignore:Solution may be inaccurate", "error::torch_ogstv.ConvergenceWarning"
)


@each(LAYERS, "gstv1d", "mtvd1d", "trend1d", "shrink2d", "ogstv2d", "tgv2d", "deblur", "poisson")
def test_a_loose_tol_is_the_default_call(layer):
    y, lam = layer.data(3), layer.lam * torch.tensor([0.3, 1, 30]).view(3, *[1] * len(layer.space))
    default, loose = layer.solve(y, lam), layer.solve(y, lam, tol=0.1)
    assert (loose.steps >= default.steps).all()
    assert_close(loose.x, default.x, rtol=0, atol=1e-4)


@pytest.mark.parametrize("boundary", ["free", "circular"])
@pytest.mark.parametrize("lam", [0.08, 0.4])
def test_a_loose_tol_goes_on_from_the_default_calls_projection(lam, boundary):
    y = cartoon((1, 40, 70)) + 0.1 * torch.randn(1, 40, 70)
    exact = F.tv2d(y.double(), lam, boundary=boundary, iters=20_000)
    default, loose = (F.tv2d(y, lam, boundary=boundary, tol=tol) for tol in (None, 0.1))
    assert rms(loose - exact) <= rms(default - exact)


@pytest.mark.slow
@pytest.mark.parametrize("tol", [1e-2, 1e-4])
def test_tol_on_a_steep_plane(tol):
    i, j = torch.meshgrid(*[torch.arange(128) / 128] * 2, indexing="ij")
    plane = 1000 * (3 + 2 * i - j)
    assert rms(F.tgv2d(plane + 0.02 * torch.randn(128, 128), 0.1, tol=tol) - plane) < 0.1 * 0.02


@pytest.mark.parametrize("stop", [{}, {"tol": 1e-2}], ids=str)
@pytest.mark.parametrize("slope", [1e3, 1e4])
@pytest.mark.parametrize("function", [F.ogstv2d, F.tgv2d])
def test_float32_converges_on_a_slope_that_dwarfs_the_noise(function, slope, stop):
    i, j = torch.meshgrid(*[torch.arange(48) / 48] * 2, indexing="ij")
    y = slope * (3 + 2 * i - j) + 0.02 * torch.randn(48, 48)
    x = function(y, 0.1, **stop)
    assert x.dtype == torch.float32
    rounding = torch.finfo(torch.float32).eps * rms(y)
    assert rms(x - function(y.double(), 0.1, **stop)) < rounding


def test_a_slope_that_dwarfs_the_noise_does_not_widen_an_operators_data():
    def identity(x):
        assert x.dtype == torch.float32
        return x

    y = 1e4 * torch.linspace(0, 1, 16).expand(16, 16) + 0.02 * torch.randn(16, 16)
    x = F.solve(F.tv2d, y, 0.01, operator=identity, adjoint=identity).x
    assert rms(x - y) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("weights", [(0.1, 0.1), (0.03, 1), (0, 0.3)], ids=str)
@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("seed", [8, 9])
def test_a_tight_tol_with_axis_weights(seed, isotropic, weights, device):
    reseed(seed)
    y = rng.standard_normal((1, 24, 24))
    options = {"isotropic": isotropic, "axis_weights": weights}
    check(F.tv2d, y, 1.0, oracles.restore(y, 1.0, np.ones((1, 1)), **options), device, **options)


@pytest.mark.slow
def test_the_gradient_at_a_tight_tol_with_axis_weights():
    y, weights = torch.randn(5, 6).double(), torch.tensor([0.2, 0.7]).double()
    assert torch.autograd.gradcheck(
        lambda y, weights: F.tv2d(y, 0.5, axis_weights=weights, tol=1e-11),
        (y.requires_grad_(), weights.requires_grad_()),
        fast_mode=True,
    )


@pytest.mark.slow
@pytest.mark.parametrize("tol", [1e-4, 1e-5])
@pytest.mark.parametrize("seed", [1, 2, 4])
def test_the_gradient_of_masked_nonconvex_groups_in_float32(seed, tol):
    reseed(seed)
    clean = torch.arange(200) // 10 % 3
    y, mask = (
        clean + 0.3 * torch.tensor(rng.standard_normal(200)),
        torch.tensor(rng.random(200) < 0.5),
    )

    def loss(y, lam, tol):
        return (F.gstv1d(y, lam, mask=mask, nonconvexity=0.4, tol=tol) - clean).square().sum()

    lam = torch.tensor(0.5, requires_grad=True)
    (found,) = torch.autograd.grad(loss(y.float(), lam, tol), lam)
    expected = (loss(y, 0.501, 1e-9) - loss(y, 0.499, 1e-9)) / 0.002
    assert found.item() == pytest.approx(expected.item(), rel=0.01)


@pytest.mark.parametrize("stop", [{}, {"iters": 3}, {"tol": 1e-3}], ids=str)
def test_a_result_that_is_not_finite_warns(stop):
    y = torch.stack([torch.ones(6, 7), torch.full((6, 7), 3e38)])
    with pytest.warns(T.ConvergenceWarning, match="result is not finite in 1 of 2") as caught:
        F.tv2d(y, 0.1, psf=torch.full((1, 1), 0.01), **stop)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("stop", [{}, {"iters": 3}, {"tol": 1e-3}], ids=str)
def test_a_gradient_that_is_not_finite_warns(stop):
    x = F.tv2d(torch.rand(6, 7, requires_grad=True), 1e-4, psf=torch.full((1, 1), 1e-3), **stop)
    with pytest.warns(T.ConvergenceWarning) as caught:
        x.backward(torch.full_like(x, 1e37))
    assert any("gradient is not finite" in str(warning.message) for warning in caught)


def test_a_loss_or_its_gradient_that_is_not_finite_warns():
    x = torch.rand(2, 6, 7)
    with pytest.warns(T.ConvergenceWarning, match="result is not finite in 1 of 2"):
        T.TV2dLoss()(x * torch.tensor([1, 3e38]).view(2, 1, 1))
    with pytest.warns(T.ConvergenceWarning, match="gradient is not finite"):
        T.TV2dLoss(1e30)(x.requires_grad_()).backward(torch.tensor(1e30))
    with warnings.catch_warnings(action="error"):
        T.TV2dLoss()(x.masked_fill(x > 0.9, torch.nan)).backward()


@pytest.mark.parametrize("stop", [{}, {"iters": 3}, {"tol": 1e-3}], ids=str)
@each(LAYERS, "gstv1d", "trend1d", "tv2d", "ogstv2d")
def test_what_was_not_finite_before_is_not_the_layers_to_report(layer, stop):
    y = layer.data(2)
    y.view(2, -1)[0, 3] = torch.nan
    with warnings.catch_warnings(action="error"):
        solution = layer.solve(y.requires_grad_(), **stop)
        solution.x.sum().backward()
        x = layer(layer.data(2).requires_grad_(), **stop)
        x.backward(torch.full_like(x, torch.inf))
    assert not solution.converged[0]
    assert y.grad[1].isfinite().all()
