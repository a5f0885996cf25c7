"""The gradients of long runs of dual projection, and of calls with a loose ``tol``."""

import numpy as np
import pytest
import skimage.data
import torch
from torch.testing import assert_close

import torch_ogstv.functional as F
from benchmarks.unphotographic import INPUTS, cartoon

import oracles
from layers import rms

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings(
        "ignore:Solution may be inaccurate", "error::torch_ogstv.ConvergenceWarning"
    ),
]

PHOTOGRAPH = torch.tensor(skimage.data.camera()[100:196:4, 160:256:4] / 255)


def minimiser(y, lam, size=1, isotropic=True, **options):
    weights = np.ones((size, size))
    x, _ = oracles.restore(y.double().numpy()[None], lam, weights, isotropic, **options)
    return torch.tensor(x[0])


def pulled_back(layer, y, lam, grad, **options):
    y, lam = y.clone().requires_grad_(), y.new_tensor(lam).requires_grad_()
    return torch.autograd.grad(layer(y, lam, **options), (y, lam), grad.to(y))


@pytest.mark.parametrize("iters", [11, 300, 3000])
@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize("kind", [kind for kind in INPUTS if kind != "gaps"])
def test_no_direction_is_amplified(kind, isotropic, iters):
    y, sigma, _ = INPUTS[kind]((32, 33))
    x = F.tv2d(y.requires_grad_(), sigma, isotropic=isotropic, iters=iters)
    direction = torch.randn_like(y)
    for _ in range(5):  # The power method, on a symmetric matrix.
        direction = direction / direction.norm()
        (direction,) = torch.autograd.grad(x, y, direction, retain_graph=True)
        assert direction.norm() < 1.001


@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize("kind", [kind for kind in INPUTS if kind != "gaps"])
def test_a_short_run_amplifies_no_direction_by_much(kind, isotropic):
    y, sigma, _ = INPUTS[kind]((14, 15))
    jacobian = torch.func.jacrev(lambda y: F.tv2d(y, sigma, isotropic=isotropic, iters=10))(y)
    assert torch.linalg.matrix_norm(jacobian.view(y.numel(), -1), 2) < 1.3


@pytest.mark.parametrize("isotropic", [True, False])
def test_more_steps_bring_the_gradient_to_the_minimisers(isotropic, kernels):
    centred = (293 + 0.2 * cartoon((24, 24)) + 0.02 * torch.randn(24, 24)) - 293
    grad = torch.randn(24, 24, dtype=torch.float64)

    def slope(dy, dlam):
        ahead, behind = (
            minimiser(centred + h * dy, 0.02 + h * dlam, isotropic=isotropic) for h in (1e-6, -1e-6)
        )
        return (ahead - behind) / 2e-6

    expected = slope(grad, 0)
    errors = []
    for iters in (30, 100, 300, 1500):
        d_y, d_lam = pulled_back(
            F.tv2d, centred + 293, 0.02, grad, isotropic=isotropic, iters=iters
        )
        errors.append(rms(d_y - expected) / rms(expected))
    assert errors[0] > errors[1] > errors[3]
    assert errors[2] < 0.1
    assert errors[3] < 0.03
    assert d_lam.item() == pytest.approx((slope(0, 1) * grad).sum().item(), rel=0.05)


@pytest.mark.parametrize("iters", [25, None])
@pytest.mark.parametrize("options", [{}, {"isotropic": False, "boundary": "circular"}], ids=str)
def test_all_modes_agree_in_a_long_run(options, iters, kernels):
    y = torch.rand(2, 2, 4, 5, dtype=torch.float64)
    lam = 0.1 * torch.rand(1, 1, 4, 5, dtype=torch.float64)
    tangents = torch.randn_like(y), torch.randn_like(lam)

    def loss(y, lam):
        return F.tv2d(y, lam, couple_channels=True, iters=iters, **options).pow(3).sum()

    grads = torch.autograd.functional.jacobian(loss, (y, lam))
    assert_close(torch.func.grad(loss, (0, 1))(y, lam), grads)
    along = sum((grad * tangent).sum() for grad, tangent in zip(grads, tangents, strict=True))
    assert_close(torch.func.jvp(loss, (y, lam), tangents)[1], along)
    if iters is not None:
        second = torch.autograd.functional.vhp(loss, (y, lam), tangents)[1]
        assert_close(torch.func.jvp(torch.func.grad(loss, (0, 1)), (y, lam), tangents)[1], second)


def test_a_long_run_has_the_minimisers_second_derivative():
    y = torch.rand(4, 5, dtype=torch.float64, requires_grad=True)
    lam = y.new_tensor(0.05).requires_grad_()

    def layer(y, lam):
        return F.tv2d(y, lam, iters=250)

    assert torch.autograd.gradgradcheck(layer, (y, lam), fast_mode=True, atol=1e-3)


@pytest.mark.traces
def test_a_long_run_compiles_and_maps():
    y, lam = torch.rand(2, 6, 7), torch.tensor(0.1, requires_grad=True)

    def layer(y):
        return F.tv2d(y, lam, iters=40)

    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    expected = torch.autograd.grad(layer(y).square().sum(), lam)
    for other in (compiled, torch.vmap(layer)):
        assert_close(torch.autograd.grad(other(y).square().sum(), lam), expected)


def impulses():
    y = PHOTOGRAPH + 0.05 * torch.randn_like(PHOTOGRAPH)
    return torch.where(torch.rand_like(y) < 0.2, torch.rand_like(y).round(), y)


def noisy():
    return PHOTOGRAPH + 0.08 * torch.randn_like(PHOTOGRAPH)


@pytest.mark.parametrize(
    ("observe", "lam", "size", "options"),
    [
        (noisy, 0.15, 1, {"isotropic": True}),
        (noisy, 0.035, 3, {"isotropic": False}),
        (impulses, 0.9, 1, {"isotropic": True, "fidelity": "l1"}),
        (impulses, 0.25, 3, {"isotropic": False, "fidelity": "l1"}),
    ],
)
def test_implicit_gradient_for_lam(observe, lam, size, options):
    y = observe()
    ahead, behind = (minimiser(y, lam * (1 + h), size, **options) for h in (1e-4, -1e-4))
    grad = (ahead + behind) / 2 - PHOTOGRAPH
    expected = ((ahead - behind) * grad).sum().item() / (2e-4 * lam)
    for tol, error in ((1e-3, 0.2), (1e-5, 0.01)):
        _, found = pulled_back(F.ogstv2d, y.float(), lam, grad, group_size=size, tol=tol, **options)
        assert found.item() == pytest.approx(expected, rel=error)


@pytest.mark.parametrize(
    ("layer", "lam"), [(F.ogstv2d, 0.025), (F.gstv1d, 0.1), (F.ogs_shrink2d, 0.03)]
)
def test_groups_that_are_growing_back_do_not_spoil_the_implicit_gradient(layer, lam):
    y = cartoon((24, 32, 32)) - 0.2 + 0.08 * torch.randn(24, 32, 32)
    grad = torch.randn_like(y)
    loose, _ = pulled_back(layer, y, lam, grad, tol=1e-3)
    tight, _ = pulled_back(layer, y.double(), lam, grad, tol=1e-6)
    assert ((loose - tight).norm(dim=(1, 2)) < 0.2 * tight.norm(dim=(1, 2))).all()
