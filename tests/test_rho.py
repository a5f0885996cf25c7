"""The automatic ``rho`` is a smooth function of ``lam`` and the data, and has a gradient."""

import math

import pytest
import torch
from torch.testing import assert_close

import torch_ogstv.functional as F

from layers import PSF

WEIGHTS = (torch.arange(42).view(6, 7) % 5).double()
CALLS = {
    "denoising": (F.ogstv2d, {}),
    "group weights": (F.ogstv2d, {"group_weights": torch.arange(1.0, 10).view(3, 3)}),
    "volume": (F.ogstv3d, {}),
    "bounds": (F.tv2d, {"bounds": (0.2, 0.8)}),
    "weights": (F.tv2d, {"mask": WEIGHTS}),
    "blur": (F.ogstv2d, {"psf": 3 * PSF}),
    "circular blur": (F.tv2d, {"psf": PSF, "boundary": "circular"}),
    "impulses": (F.ogstv2d, {"fidelity": "l1"}),
    "counts": (F.tv2d, {"fidelity": "poisson"}),
    "second order": (F.tgv2d, {}),
    "blurred second order": (F.tgv2d, {"psf": PSF}),
    "published": (F.ogstv2d, {"psf": PSF, "boundary": "circular", "shrink": "mm"}),
    "trend": (F.trend1d, {}),
    "complex": (lambda y, lam, **k: F.gstv1d(y + 1j * y.flip(0), lam, **k).real, {}),
    "operator": (lambda y, lam, **k: F.solve(F.ogstv2d, y, lam, **k).x, {"operator": torch.neg}),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_gradients_are_the_slopes(name):
    layer, options = CALLS[name]
    y = torch.rand(2, 6, 7, dtype=torch.float64, requires_grad=True)
    lam = torch.tensor(0.05, dtype=torch.float64, requires_grad=True)
    options = options | {"adjoint": torch.neg} if "operator" in options else options
    assert torch.autograd.gradcheck(
        lambda y, lam: layer(y, lam, iters=3, **options), (y, lam), fast_mode=True
    )


@pytest.mark.parametrize("name", ["denoising", "weights", "blur", "impulses", "counts", "trend"])
def test_over_an_octave_the_mean_gradient_is_the_slope(name):
    """A result that jumps has a slope that no gradient shows."""
    layer, options = CALLS[name]
    clean = (WEIGHTS[None] > 2).double() + 0.5
    y = clean + 0.2 * torch.rand_like(clean)
    logs = (math.log(0.03) + torch.linspace(-0.35, 0.35, 57).double()).requires_grad_()
    x = layer(y.expand(len(logs), -1, -1), logs.exp().view(-1, 1, 1), iters=3, **options)
    losses = (x - clean).square().sum((1, 2))
    (slopes,) = torch.autograd.grad(losses.sum(), logs)
    assert_close(torch.trapezoid(slopes, logs), losses[-1] - losses[0], rtol=0.02, atol=0)


@pytest.mark.parametrize(
    "name", ["denoising", "weights", "blur", "second order", "trend", "complex"]
)
def test_the_steps_scale_with_the_data(name):
    layer, options = CALLS[name]
    y = torch.rand(2, 6, 7, dtype=torch.float64)
    assert_close(
        layer(3.3 * y, 3.3 * 0.05, iters=3, **options), 3.3 * layer(y, 0.05, iters=3, **options)
    )


@pytest.mark.parametrize("name", [n for n in CALLS if n != "operator"])
@pytest.mark.parametrize("lam", [1e-20, 0.1, 1e20])
def test_flat_data_has_finite_gradients(name, lam, kernels):
    layer, options = CALLS[name]
    y, lam = torch.full((2, 6, 7), 0.5, requires_grad=True), torch.tensor(lam, requires_grad=True)
    grads = torch.autograd.grad(layer(y, lam, iters=3, **options).sum(), (y, lam))
    assert all(grad.isfinite().all() for grad in grads)
