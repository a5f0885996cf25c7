"""Gradients at the zeros of ``lam``, of a map of it, and of a mask are one-sided derivatives."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_ogstv.functional as F

import oracles
from layers import DENOISERS, each

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def assert_one_sided(call, at, direction, step, rel):
    """``call`` is differentiated in the type of ``at``, and differenced in float64."""
    base = call(at.double())
    moved = (call(at.double() + step * direction) - base) / step
    grad = moved + 0.3 * moved.abs().mean() * torch.randn_like(moved)
    at = at.clone().requires_grad_()
    (found,) = torch.autograd.grad(call(at), at, grad.to(at))
    expected = (moved * grad).sum().item()
    assert (found * direction).sum().item() == pytest.approx(expected, rel=rel, abs=1e-4)


@pytest.mark.slow
# The published shrinkages stop at a point that depends on rho, and so jumps with lam.
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("ties", "stop"),
    [(False, {"iters": 150}), (False, {"tol": 1e-5}), (True, {}), (True, {"tol": 1e-5})],
    ids=str,
)
@each(DENOISERS, *(name for name in DENOISERS if not name.startswith("ogstv2d-")))
def test_lam_of_zero(layer, ties, stop, dtype):
    y = layer.data(2).float().double()
    y = (2 * y).round() if ties else y

    def call(lam):
        options = stop if lam.requires_grad else {"tol": 1e-10}
        return layer(y.to(lam), lam, **options)

    at = torch.zeros((), dtype=dtype)
    if ties:
        assert_one_sided(call, at, 1.0, 1e-3, rel=0.05)
    else:
        assert_one_sided(call, at, 1.0, 1e-6, rel=0.01)


@each(DENOISERS)
def test_at_lam_zero_a_layer_is_the_identity(layer):
    y = layer.data(2).round().requires_grad_()
    x, grad = layer(y, y.new_zeros(()).requires_grad_()), torch.randn_like(y)
    assert torch.equal(x, y)
    assert torch.equal(torch.autograd.grad(x, y, grad)[0], grad)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("stop", [{}, {"iters": 60}], ids=str)
@pytest.mark.parametrize("name", ["tv2d", "ogstv2d"])
def test_lam_of_zero_with_weights_against_the_closed_form(name, stop, dtype):
    """With no ties, each pixel sets off down the penalty's gradient, divided by its weight."""
    y = torch.randperm(56).view(7, 8).to(dtype).requires_grad_()
    weights, grad = 0.5 + torch.rand_like(y), torch.randn_like(y)
    (slope,) = torch.autograd.grad(getattr(F, name + "_penalty")(y), y)
    lam = torch.zeros((), dtype=dtype, requires_grad=True)
    (found,) = torch.autograd.grad(getattr(F, name)(y, lam, mask=weights, **stop), lam, grad)
    terms = grad * slope / weights
    assert abs(found + terms.sum()) < 0.01 * terms.norm()


@pytest.mark.slow
@pytest.mark.parametrize("stop", [{}, {"tol": 1e-5}], ids=str)
@pytest.mark.parametrize("function", [F.tv2d, F.ogstv2d])
@pytest.mark.parametrize("option", ["bounds", "mask", "psf"])
def test_lam_of_zero_in_a_restoration(option, function, stop):
    y = torch.rand(7, 8).double()
    value = {
        "bounds": (0.2, 0.7),
        "mask": 0.5 + torch.rand(7, 8),
        "psf": torch.tensor([[0.1, 0.8, 0.1]]),
    }[option]

    def call(lam):
        if lam.requires_grad:
            return function(y.to(lam), lam, boundary="circular", **{option: value}, **stop)
        given = value if option == "bounds" else value.double().numpy()
        given = given[None] if option == "psf" else given
        weights = np.ones((1, 1) if function is F.tv2d else (3, 3))
        options = {"isotropic": function is F.tv2d, "boundary": "circular", option: given}
        x, _ = oracles.restore(y.numpy()[None], lam.item(), weights, **options)
        return torch.tensor(x[0])

    assert_one_sided(call, torch.zeros(()), 1.0, 5e-4, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("stop", [{"iters": 200}, {"tol": 1e-5}], ids=str)
@each(DENOISERS, *(name for name in DENOISERS if name != "ogstv2d-mm"))
def test_zeros_of_a_map(layer, stop, dtype):
    space = (*layer.space[:-1], 12)
    y = layer._replace(space=space).data(2).float().double()
    lam = torch.full((2, *space[:-1], 12 - layer.order), layer.lam / 3, dtype=dtype)
    lam[..., :6] = 0

    def call(lam):
        options = stop if lam.requires_grad else {"iters": 200}
        return layer(y.to(lam), lam, **options)

    if layer.function is F.mtvd1d:  # It does not shorten a jump that is far above its lam.
        assert torch.autograd.grad(call(lam.requires_grad_()).sum(), lam)[0].abs().max() < 1e-3
    else:
        assert_one_sided(call, lam, (lam == 0).double(), 1e-6, rel=0.1)


@pytest.mark.parametrize("name", [n for n in F.__all__ if n.endswith("_penalty")])
def test_zeros_of_a_map_in_a_penalty(name):
    x = torch.randn(2, 4, 5, 12, dtype=torch.float64)
    order = {"tv1d": 1, "gstv": 1, "mtvd": 1, "tren": 2}.get(name[:4], 0)
    lam = torch.ones(2, 4, 5, 12 - order, dtype=torch.float64)
    lam[..., :6] = 0

    def call(lam):
        return getattr(F, name)(x, lam)

    assert_one_sided(call, lam, (lam == 0).double(), 1e-6, rel=1e-3)


def test_one_zero_in_the_map_of_a_penalty():
    x, lam = torch.rand(8, 8), torch.ones(8, 8)
    lam[2, 3] = 0
    (grad,) = torch.autograd.grad(F.tv2d_penalty(x, lam.requires_grad_()), lam)
    assert_close(grad[2, 3], torch.hypot(x[3, 3] - x[2, 3], x[2, 4] - x[2, 3]))


@pytest.mark.slow
@pytest.mark.parametrize("stop", [{"iters": 400}, {"tol": 1e-6}], ids=str)
@pytest.mark.parametrize(
    "options", [{}, {"fidelity": "l1"}, {"psf": torch.tensor([[0.1, 0.8, 0.1]])}], ids=str
)
def test_zeros_of_a_mask(options, stop):
    y, mask = torch.rand(8, 9).double(), (torch.rand(8, 9) > 0.4).double()
    lam = 0.1 if "fidelity" in options else 0.01

    def call(mask):
        chosen = stop if mask.requires_grad else {"tol": 1e-11}
        return F.ogstv2d(y, lam, mask=mask, **options, **chosen)

    assert_one_sided(call, mask, 1 - mask, 1e-5, rel=0.02)


def test_a_hidden_nan_gives_its_weight_no_gradient():
    y, mask = torch.rand(6, 7), torch.ones(6, 7)
    y[2, 3], mask[2, 3] = torch.nan, 0
    x = F.tv2d(y.requires_grad_(), 0.05, mask=mask.requires_grad_())
    d_y, d_mask = torch.autograd.grad(x.square().sum(), (y, mask))
    assert d_y.isfinite().all()
    assert d_mask.isfinite().all()
    assert d_y[2, 3] == d_mask[2, 3] == 0


def test_a_map_leaves_zero_under_gradient_descent():
    y, lam = 0.1 * torch.randn(16, 16), torch.zeros(16, 16)
    lam[:, 12:] = 0.01
    (grad,) = torch.autograd.grad(F.ogstv2d(y, lam.requires_grad_(), iters=10).square().sum(), lam)
    assert (grad[:, :8] < 0).float().mean() > 0.9
