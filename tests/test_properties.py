"""What must hold for every layer, whatever the data."""

import warnings

import pytest
import torch
from torch.testing import assert_close

import torch_ogstv
import torch_ogstv.functional as F

from layers import DENOISERS, LAYERS, each

IMAGE_FUNCTIONS = [F.ogs_shrink2d, F.tv2d, F.ogstv2d]


@each(LAYERS)
def test_kernels_agree(layer, device):
    y = layer.data(3, device=device)
    fast = layer(y, iters=8)
    with torch_ogstv.portable_kernels():
        assert_close(layer(y, iters=8), fast, rtol=0, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("stop", [{"iters": 8}, {"tol": 1e-3}], ids=str)
@each(LAYERS)
def test_result_is_free_of_batch_mates_and_earlier_calls(layer, stop, device):
    module = layer.build(**stop).to(device)
    for batch in (1, 4, 3):
        y = layer.data(batch, device=device)
        y[1:] *= 30
        alone = torch.cat([layer.build(**stop).to(device)(sample[None]) for sample in y])
        assert_close(module(y), alone, rtol=0, atol=1e-11)


@pytest.mark.parametrize("scale", [1e-6, 65535, 1e-25, 1e25])
@each(LAYERS)
def test_scaling_data_and_lam_scales_the_result(layer, scale, device):
    y, lam, options = layer.data(2, dtype=torch.float32, device=device), layer.lam * scale, {}
    if "bounds" in layer.options:
        options = {"bounds": tuple(scale * x for x in layer.options["bounds"])}
    if "fidelity" in layer.options:  # It leaves lam without units.
        lam = layer.lam
    assert_close(
        layer(scale * y, lam, iters=8, **options) / scale, layer(y, iters=8), rtol=0, atol=2e-5
    )


@each(DENOISERS)
def test_zero_lam_returns_the_input(layer, device):
    y = layer.data(2, dtype=torch.float32, device=device)
    assert torch.equal(layer(y, 0), y)
    lam = torch.tensor([0, layer.lam], device=device).view(2, *[1] * len(layer.space))
    assert_close(layer(y, lam), torch.stack([y[0], layer(y[1])]))


@each(DENOISERS)
def test_an_enormous_lam_flattens(layer, device):
    y = layer.data(2, dtype=torch.float32, device=device)
    x = layer(y, 1e35)
    if layer.function in (F.trend1d, F.tgv2d):
        x = x.diff()
    assert x.flatten(1).std(1).max() < 0.02 * y.std()


@pytest.mark.slow
@each(LAYERS)
def test_flat_and_two_level_inputs_have_finite_gradients(layer, device):
    y = torch.stack([0 * layer.data(), 1 + 0 * layer.data(), layer.data().round()]).to(
        device, torch.float32
    )
    y, lam = y.requires_grad_(), torch.tensor(layer.lam, device=device, requires_grad=True)
    for stop in ({}, {"tol": 1e-4}):
        grads = torch.autograd.grad(layer(y, lam, **stop).square().sum(), (y, lam))
        assert all(grad.isfinite().all() for grad in grads)


@pytest.mark.slow
@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
@pytest.mark.parametrize("stop", [{"iters": 5}, {"tol": 1e-3}], ids=str)
@each(LAYERS)
def test_bad_values_stay_in_their_sample(layer, stop, poison, device):
    y = layer.data(3, device=device)
    expected = layer(y, **stop)
    y[1].view(-1)[3] = poison
    x = layer(y.requires_grad_(), **stop)
    assert_close(x[::2], expected[::2])
    assert not x[1].isfinite().all()
    assert torch.autograd.grad(x.sum(), y)[0][::2].isfinite().all()


@pytest.mark.slow
@pytest.mark.parametrize("size", [0, 1, 2])
@each(LAYERS)
def test_tiny_and_empty_inputs(layer, size, kernels, device):
    layer = layer.resized([size] * len(layer.space))
    for batch in (0, 2):
        y = torch.rand(batch, *layer.space, device=device, requires_grad=True)
        lam = torch.tensor(layer.lam, device=device, requires_grad=True)
        x = layer(y, lam, iters=3)
        assert x.shape == y.shape
        assert all(grad.isfinite().all() for grad in torch.autograd.grad(x.sum(), (y, lam)))
        assert F.cost(layer.function, x, y, lam, **layer.held(device)).shape == (batch,)


@each(LAYERS)
def test_inputs_are_left_alone_and_any_strides_work(layer, device):
    y = layer.data(2, 3, device=device)
    lam = torch.full([2, 3] + [1] * len(layer.space), layer.lam, dtype=y.dtype, device=device)
    copies, x = (y.clone(), lam.clone()), layer(y, lam, iters=4)
    assert_close((y, lam), copies, rtol=0, atol=0)
    assert x.data_ptr() != y.data_ptr()
    spaced, flipped = torch.stack([y, y], -1)[..., 0], y.movedim(1, -1).contiguous().movedim(-1, 1)
    for other in (spaced, flipped):
        assert_close(layer(other, iters=4), x)
    assert_close(layer(y[0, 0], iters=4), x[0, 0])


@each(DENOISERS, "tv1d", "gstv1d", "mtvd1d", "trend1d", "shrink1d")
def test_dim(layer, device):
    y = layer.data(2, 3, device=device)
    lam = layer.lam * torch.rand(2, 1, 11 - layer.order).to(y)
    assert_close(layer(y.movedim(-1, 0), lam.movedim(-1, 0), dim=0), layer(y, lam).movedim(-1, 0))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@each(LAYERS)
def test_half_types_compute_in_float32(layer, dtype, device):
    y = layer.data(2, dtype=dtype, device=device)
    assert torch.equal(layer(y, iters=4), layer(y.float(), iters=4).to(dtype))


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize("function", IMAGE_FUNCTIONS)
def test_a_red_image_stays_red(function, coupled, device):
    y = torch.zeros(3, 17, 19, device=device)
    y[0] = torch.rand(17, 19)
    x = function(y, 0.02, couple_channels=coupled)
    assert x[0].abs().mean() > 0.1
    assert x[1:].eq(0).all()


@pytest.mark.parametrize("function", [F.ogs_shrink1d, *IMAGE_FUNCTIONS, F.ogstv3d])
def test_a_global_phase_commutes(function, device):
    y, phase = torch.randn(2, 5, 6, dtype=torch.complex128, device=device), 0.6 + 0.8j
    assert_close(function(phase * y, 0.05), phase * function(y, 0.05))
    assert_close(function(y.conj(), 0.05), function(y, 0.05).conj())


@pytest.mark.parametrize("iters", [1, 3, None])
def test_bounds_hold_at_every_step(iters, device):
    x = F.ogstv2d(3 * torch.randn(2, 9, 9, device=device), 0.01, bounds=(0.25, None), iters=iters)
    assert x.min() == 0.25
    assert x.max() > 1


def test_psf_and_mask_for_each_sample(device):
    y, psf = torch.rand(2, 3, 8, 9, device=device), torch.rand(2, 1, 3, 2, device=device)
    mask = torch.rand(1, 3, 8, 9, device=device) < 0.8
    x = F.ogstv2d(y.masked_fill(~mask, torch.nan), 0.02, psf=psf, mask=mask, iters=10)
    assert_close(x[1, 2], F.ogstv2d(y[1, 2], 0.02, psf=psf[1, 0], mask=mask[0, 2], iters=10))


def test_rho_changes_the_path_but_not_the_end(device):
    y = torch.rand(8, 9, dtype=torch.float64, device=device)
    assert (
        F.ogstv2d(y, 0.02, rho=0.5, iters=3) - F.ogstv2d(y, 0.02, rho=4, iters=3)
    ).abs().max() > 1e-2
    assert_close(F.ogstv2d(y, 0.02, rho=0.5, tol=1e-10), F.ogstv2d(y, 0.02, rho=4, tol=1e-10))


@each(DENOISERS, "gstv1d", "shrink2d", "tv2d")
def test_reaching_the_cap_warns(layer, device):
    y = layer.data(2, device=device)
    with pytest.warns(torch_ogstv.ConvergenceWarning, match="2 of 2 samples") as caught:
        layer(y, tol=1e-12, iters=3)
    assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        layer(y.float(), tol=1e-12)  # Float32 stops where rounding does.


@pytest.mark.parametrize("scale", [1e-20, 0.01, 1.0, 1e3, 1e20])
@pytest.mark.parametrize("boundary", ["zeros", "reflect"])
def test_one_step_of_shrinkage_with_a_map_is_the_same_in_inference(boundary, scale):
    y, lam = scale * torch.randn(2, 2, 9, 10).relu(), scale * torch.rand(2, 1, 9, 10)
    options = {"iters": 1, "couple_channels": True, "boundary": boundary}
    found = F.ogs_shrink2d(y, lam, **options)
    assert_close(found / scale, F.ogs_shrink2d(y.requires_grad_(), lam, **options) / scale)
