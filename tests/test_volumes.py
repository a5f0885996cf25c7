"""Dual projection on volumes, and its steps in place."""

import pytest
import skimage.restoration
import torch
from torch.testing import assert_close

import torch_ogstv
import torch_ogstv.functional as F

SIGMA = 0.1


def cubes(*shape):
    x = torch.rand(*shape[:-3], 3, 3, 3, dtype=torch.float64)
    for axis, n in zip((-3, -2, -1), shape[-3:], strict=True):
        x = x.index_select(axis, torch.arange(n) * 3 // n)
    return x + SIGMA * torch.randn_like(x)


def rms(x):
    return x.square().mean().sqrt()


@pytest.mark.parametrize("lam", [0.06, 0.3])
def test_a_default_call_against_scikit_image(lam):
    y = cubes(12, 15, 21)
    solution = F.solve(F.tv3d, y, lam)
    expected = skimage.restoration.denoise_tv_chambolle(y.numpy(), lam, eps=0, max_num_iter=5000)
    assert solution.algorithm == "projection"
    assert rms(solution.x - torch.tensor(expected)) < 0.02 * SIGMA


def test_a_count_of_steps_is_still_admms():
    assert F.solve(F.tv3d, cubes(4, 5, 6), 0.06, iters=3).algorithm == "admm"


@pytest.mark.parametrize(
    "options",
    [{}, {"isotropic": False}, {"couple_channels": True}, {"boundary": "circular"}],
    ids=str,
)
def test_a_default_call_has_the_minimisers_gradient(options):
    y, lam = cubes(2, 8, 9, 10).requires_grad_(), torch.tensor(0.06).double().requires_grad_()
    grad = cubes(2, 8, 9, 10)
    found, expected = (
        torch.autograd.grad(F.tv3d(y, lam, tol=tol, **options), (y, lam), grad)
        for tol in (None, 1e-6)
    )
    for a, b in zip(found, expected, strict=True):
        assert rms(a - b) < 0.05 * rms(b)


@pytest.mark.parametrize(("layer", "shape"), [(F.tv3d, (9, 10, 11)), (F.tv2d, (1, 140, 150))])
def test_going_on_leaves_the_earlier_solution_as_it_was(layer, shape):
    y = cubes(*shape)
    first = F.solve(layer, y, 0.06)
    once, again = (F.solve(layer, y, 0.2, start=first, iters=20).x for _ in range(2))
    assert_close(once, again, rtol=0, atol=0)
    assert rms(once - first.x) > 0.01 * SIGMA


def test_later_steps_leave_the_gradient_of_an_earlier_cost_as_it_was():
    y = cubes(1, 9, 10).requires_grad_()

    def gradient():
        return torch.autograd.grad(F.cost_history(F.tv2d, y, 0.06, iters=30)[2].sum(), y)

    found = gradient()
    with torch_ogstv.portable_kernels():
        assert_close(found, gradient())
