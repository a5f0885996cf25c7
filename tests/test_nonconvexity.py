"""Moreau enhancement of the group penalties."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_ogstv.functional as F
from benchmarks.unphotographic import cartoon

import oracles
from layers import DENOISERS, each, known_fault, psnr, rms
from samples import blocky, on_device, reseed, rng, uneven

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings(
        "ignore:Solution may be inaccurate", "error::torch_ogstv.ConvergenceWarning"
    ),
]

reseed()  # for the tables below


def signal(y, lam, mask=None):
    return oracles.gstv1d(y, lam, np.ones(3), mask)


def coefficients(y, lam, group_size=3, couple_channels=True):
    return oracles.shrink(y, lam, np.ones((group_size, group_size)))


def image(size):
    def prox(y, lam, **options):
        return oracles.restore(y, lam, np.ones((size,) * (y.ndim - 1)), size == 1, **options)

    return prox


CASES = {
    "gstv1d": (F.gstv1d, signal, (30,), 0.15, {}),
    "gstv1d-weights": (F.gstv1d, signal, (30,), 0.15, {"mask": uneven(30)}),
    "shrink2d": (F.ogs_shrink2d, coefficients, (1, 6, 7), 0.08, {}),
    "firm": (
        F.ogs_shrink2d,
        coefficients,
        (2, 6, 7),
        0.5,
        {"group_size": 1, "couple_channels": True},
    ),
    "tv2d": (F.tv2d, image(1), (1, 6, 7), 0.15, {}),
    "ogstv2d": (F.ogstv2d, image(3), (1, 6, 7), 0.03, {}),
    "ogstv2d-holes": (
        F.ogstv2d,
        image(3),
        (1, 6, 7),
        0.03,
        {"mask": uneven(6, 7) * (rng.random((6, 7)) < 0.8)},
    ),
    "tv2d-bounds": (F.tv2d, image(1), (1, 6, 7), 0.15, {"bounds": (0.1, 0.9)}),
    "tv2d-opponent": (
        F.tv2d,
        image(1),
        (3, 4, 5),
        0.2,
        {"opponent": True, "couple_channels": True, "mask": uneven(3, 4, 5)},
    ),
    "tv3d-axes": (F.tv3d, image(1), (1, 3, 4, 4), 0.1, {"axis_weights": (0.4, 1, 1)}),
}


@pytest.mark.parametrize("a", [0.4, 0.8])
@pytest.mark.parametrize("name", CASES)
def test_the_result_is_the_fixed_point_of_cvxpys_prox(name, a, device):
    reseed(3)
    layer, prox, shape, lam, options = CASES[name]
    y = blocky(*shape)
    given = {key: on_device(value, device) for key, value in options.items()}
    given |= {"y": on_device(y, device), "lam": lam, "nonconvexity": a}
    found = layer(**given, tol=1e-9)
    x = found.cpu().numpy()

    unbounded = {key: value for key, value in options.items() if key != "bounds"}
    inner, envelope = prox(a * x, lam, **unbounded)
    again, _ = prox(y + a * x - inner, lam, **options)
    assert np.abs(again - x).max() < 1e-5
    convex = F.cost(layer, found, **given | {"nonconvexity": 0})
    assert_close(F.cost(layer, found, **given), convex - envelope / a, rtol=1e-6, atol=0)


def test_groups_of_one_are_mtvd():
    y = torch.tensor(blocky(3, 40))
    x = F.gstv1d(y, 0.3, 1, nonconvexity=0.6, tol=1e-9)
    assert_close(x, F.mtvd1d(y, 0.3, 0.6, tol=1e-12), rtol=0, atol=1e-5)


@each(DENOISERS, "gstv1d", "shrink1d", "shrink2d-explicit", "ogstv2d", "ogstv2d-mm", "ogstv3d")
def test_a_tensor_of_zeros_gives_the_convex_steps(layer):
    y = layer.data(2)
    assert_close(layer(y, nonconvexity=torch.tensor(0.0), iters=9), layer(y, iters=9))


@each(DENOISERS, "gstv1d", "shrink2d", "ogstv2d")
def test_the_history_ends_at_the_cost_of_the_result(layer):
    y = layer.data(2)
    history = F.cost_history(layer.function, y, layer.lam, nonconvexity=0.5, iters=6)
    x = layer(y, nonconvexity=0.5, iters=6)
    assert_close(history[-1], F.cost(layer.function, x, y, layer.lam, nonconvexity=0.5))


@each(DENOISERS, "gstv1d", "shrink2d")
def test_the_residual_is_zero_at_the_minimiser(layer):
    y = layer.data(2)
    for a, small in ((0.5, True), (0.0, False)):
        x = layer(y, nonconvexity=a, tol=1e-10)
        residual = F.optimality_residual(layer.function, x, y, layer.lam, nonconvexity=0.5)
        assert (residual.max() < 1e-5) == small


def test_the_explicit_formula_leaves_large_groups_whole():
    y = torch.tensor([0.0, 0.1, 0, 0, 0, 30, 40, 50])
    assert_close(F.ogs_shrink1d(y, 0.2, method="explicit", nonconvexity=0.5), y * (y > 1))


@pytest.mark.parametrize(
    ("levels", "cells", "side"),
    [
        pytest.param(4, 4, 16, marks=known_fault("at this lam, the minimiser gains 1.97 dB")),
        (2, 6, 12),
    ],
)
def test_it_keeps_the_contrast_of_a_drawing(levels, cells, side):
    clean = torch.randint(levels, (cells, cells)) / (levels - 1)
    clean = clean.repeat_interleave(side, 0).repeat_interleave(side, 1)
    y = clean + 0.1 * torch.randn_like(clean)
    convex = max(psnr(F.tv2d(y, lam, isotropic=False), clean) for lam in (0.08, 0.11, 0.15, 0.2))
    assert psnr(F.tv2d(y, 0.2, isotropic=False, nonconvexity=0.6), clean) > convex + 2


@pytest.mark.parametrize("layer", [F.gstv1d, F.ogs_shrink2d, F.tv2d, F.ogstv2d])
def test_a_default_call_near_the_limit_of_convexity(layer):
    y = cartoon((24, 25)) + 0.1 * torch.randn(24, 25)
    expected = layer(y.double(), 0.08, nonconvexity=0.95, tol=1e-7)
    assert rms(layer(y, 0.08, nonconvexity=0.95) - expected) < 0.05 * 0.1
