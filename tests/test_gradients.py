"""Gradients against finite differences: unrolled, and implicit."""

import pytest
import skimage.data
import torch
from torch.autograd import gradcheck

import torch_ogstv
import torch_ogstv.functional as F

from layers import DENOISERS, LAYERS, PSF, each


def arguments(layer, device, mapped):
    """Every tensor that the layer can be differentiated for."""
    y = layer.data(2, device=device)
    shape = [2, *layer.space] if mapped else [2] + [1] * len(layer.space)
    shape[-1] -= mapped * layer.order
    found = {"y": y, "lam": layer.lam * (0.5 + torch.rand(shape))}
    names = layer.function.__code__.co_varnames
    if "group_weights" in names:
        found["group_weights"] = 0.5 + torch.rand(
            [layer.options.get("group_size", 3)] * layer.module.axes
        )
    for_each = [2] + [1] * len(layer.space)
    if layer.function is F.mtvd1d or "nonconvexity" in layer.options:
        found["nonconvexity"] = torch.tensor([0.3, 0.7]).view(for_each)
    if "ratio" in names:
        found["ratio"] = torch.tensor([0.8, 2.1]).view(for_each)
    if "axis_weights" in layer.options:
        found["axis_weights"] = 0.5 + torch.rand(layer.module.axes, *shape)
    if "mask" in layer.options:
        found["mask"] = 0.5 + torch.rand(layer.space)
    if "rho" in names and mapped:
        found["rho"] = torch.tensor(0.8)
    if "psf" in layer.options:
        found |= {"psf": PSF + 0.01, "mask": 0.5 + torch.rand(layer.space)}
    return {name: x.to(y).requires_grad_() for name, x in found.items()}


@pytest.mark.parametrize("mapped", [False, True], ids=["number", "map"])
@each(LAYERS)
@pytest.mark.slow_if_portable
def test_unrolled(layer, mapped, kernels, device):
    given = arguments(layer, device, mapped)

    def call(*values):
        return layer(iters=3, **dict(zip(given, values, strict=True)))

    assert gradcheck(call, tuple(given.values()), fast_mode=True, rtol=1e-5, atol=1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::torch_ogstv.ConvergenceWarning")
@pytest.mark.parametrize("mapped", [False, True], ids=["number", "map"])
@each(LAYERS)
def test_implicit(layer, mapped, device):
    given = arguments(layer, device, mapped)
    weights = torch.randn_like(given["y"])

    def loss(**changed):
        return (layer(tol=1e-9, iters=50_000, **given | changed) * weights).sum()

    grads = torch.autograd.grad(loss(), list(given.values()), materialize_grads=True)
    for (name, x), grad in zip(given.items(), grads, strict=True):
        step = 2e-4 * x.detach() * torch.randn_like(x)
        with torch.no_grad():
            expected = (loss(**{name: x + step}) - loss(**{name: x - step})) / 2
        assert (grad * step).sum().item() == pytest.approx(expected.item(), rel=0.01, abs=1e-7), (
            name
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("error::torch_ogstv.ConvergenceWarning")
@pytest.mark.parametrize(("layer", "lam"), [(F.tv2d, 0.08), (F.ogstv2d, 0.02)])
def test_implicit_gradient_of_a_photograph_at_loose_tolerances(layer, lam, device):
    """Some groups are then still growing back, and the adjoint must neither diverge nor dawdle."""
    clean = torch.tensor(skimage.data.camera()[100:140, 200:240] / 255, device=device)
    y = clean + 0.1 * torch.randn_like(clean)

    def gradient(dtype, tol, scale=1.0):
        data = y.to(dtype).clone().requires_grad_()
        loss = scale * (layer(data, lam, tol=tol, iters=3000) - clean).square().sum()
        return torch.autograd.grad(loss, data)[0].double() / scale

    exact = gradient(torch.float64, 1e-7)
    for tol, error in ((1e-3, 0.1), (1e-4, 0.05), (1e-5, 0.02)):
        assert (gradient(torch.float32, tol, 1e-25) - exact).norm() < error * exact.norm()


def test_tridiagonal(kernels, device):
    shapes = [(4,), (2, 1, 5), (3, 4), (2, 3, 5)]
    bands = [
        torch.rand(s, dtype=torch.float64, device=device) + 3 * (i == 1)
        for i, s in enumerate(shapes)
    ]
    bands = [band.requires_grad_() for band in bands]
    assert gradcheck(F.solve_tridiagonal, bands, check_forward_ad=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(F.solve_tridiagonal, bands, fast_mode=True)
    assert saved(lambda: F.solve_tridiagonal(*bands), bands[3]) <= 4


@pytest.mark.parametrize("function", [F.ogs_shrink2d, F.tv2d, F.ogstv2d])
def test_complex_and_coupled(function, device):
    y = torch.randn(2, 3, 4, dtype=torch.complex128, device=device, requires_grad=True)
    lam = (
        torch.tensor([0.1, 0.2], dtype=torch.float64, device=device).view(2, 1, 1).requires_grad_()
    )
    assert gradcheck(
        lambda y, lam: function(y, lam, couple_channels=True, iters=3), (y, lam), fast_mode=True
    )


@each(DENOISERS, "tv1d", "gstv1d", "shrink2d", "tv2d", "ogstv2d")
def test_gradient_at_zero_lam_is_the_one_sided_derivative(layer, device):
    y, weights = layer.data(2, device=device), layer.data(2, device=device)
    lam = y.new_zeros(()).requires_grad_()
    options = {"iters": 100} if len(layer.space) == 2 else {}
    (grad,) = torch.autograd.grad((layer(y, lam, **options) * weights).sum(), lam)
    expected = ((layer(y, 1e-7, **options) - y) * weights).sum() / 1e-7
    assert grad.item() == pytest.approx(expected.item(), rel=0.01)


@pytest.mark.parametrize("name", [n for n in F.__all__ if n.endswith("_penalty")])
def test_penalties(name, device):
    x = torch.randn(2, 3, 4, 5, dtype=torch.float64, device=device, requires_grad=True)
    lam = x.new_tensor(0.3).requires_grad_()
    assert gradcheck(getattr(F, name), (x, lam), fast_mode=True)
    flat = torch.zeros(2, 3, 4, 5, device=device, requires_grad=True)
    assert torch.autograd.grad(getattr(F, name)(flat).sum(), flat)[0].eq(0).all()


def saved(call, like):
    """The memory that a call saves for backward, in tensors the size of ``like``."""
    storages = {}

    def pack(x):
        storages[x.untyped_storage().data_ptr()] = x.untyped_storage().nbytes()
        return x

    with torch.autograd.graph.saved_tensors_hooks(pack, lambda x: x):
        result = call()
    assert result.requires_grad
    return sum(storages.values()) / like.nbytes


@pytest.mark.parametrize(
    "options", [{}, {"group_size": 1}, {"shrink": "mm"}, {"shrink": "explicit"}], ids=str
)
def test_unrolled_denoising_saves_four_tensors_a_step(options, device):
    learn = ("lam", "rho", "group_weights")
    layer = torch_ogstv.OGSTV2d(0.02, iters=20, learn=learn, **options).to(device)
    y = torch.rand(2, 1, 64, 64, device=device, requires_grad=True)
    assert saved(lambda: layer(y), y) <= 4 * 20


@each(DENOISERS)
def test_implicit_memory_does_not_grow_with_steps(layer, device):
    y = layer._replace(space=(24,) * len(layer.space)).data(2, device=device).requires_grad_()
    lam = y.new_tensor(layer.lam).requires_grad_()
    loose, tight = (saved(lambda tol=tol: layer(y, lam, tol=tol), y) for tol in (1e-2, 1e-4))
    assert loose == tight <= 16


@each(DENOISERS, "gstv1d", "ogstv2d")
def test_implicit_mode_refuses_what_it_cannot_do(layer, device):
    y = layer.data(2, device=device).requires_grad_()
    with pytest.raises(RuntimeError, match="second derivative"):
        torch.autograd.grad(layer(y, tol=1e-3).sum(), y, create_graph=True)
    with pytest.raises(RuntimeError, match=r"torch\.func"):
        torch.func.grad(lambda y: layer(y, tol=1e-3).sum())(y)
    with torch.autograd.forward_ad.dual_level(), pytest.raises(RuntimeError, match="forward-mode"):
        layer(torch.autograd.forward_ad.make_dual(y.detach(), y.detach()), tol=1e-3)
    total = layer(y, tol=1e-6).square().sum()
    assert torch.equal(*(torch.autograd.grad(total, y, retain_graph=True)[0] for _ in range(2)))


@pytest.mark.parametrize("loss", [F.tv2d_penalty, F.ogstv2d_penalty])
def test_the_second_derivative_of_a_loss_on_a_softmax(loss):
    """Its differences span thirty orders of magnitude."""
    logits = 12 * torch.nn.functional.interpolate(torch.randn(2, 5, 8, 8), size=32, mode="bilinear")

    def second(z):
        total = loss(z.requires_grad_().softmax(1)).sum()
        (slope,) = torch.autograd.grad(total, z, create_graph=True)
        return torch.autograd.grad(slope.square().sum(), z)[0]

    assert second(logits.clone()).isfinite().all()
    tangent = torch.ones_like(logits).tril()
    slope = torch.func.grad(lambda z: loss(z.softmax(1)).sum())
    assert torch.func.vjp(slope, logits)[1](tangent)[0].isfinite().all()
