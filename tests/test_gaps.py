"""Weights, gaps and padding in signals."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_ogstv as T
import torch_ogstv.functional as F

import oracles
from layers import rms
from samples import blocky, check, reseed, rng, uneven

pytestmark = pytest.mark.filterwarnings(
    "ignore:Solution may be inaccurate", "error::torch_ogstv.ConvergenceWarning"
)

each_layer = pytest.mark.parametrize("layer", [F.tv1d, F.gstv1d, F.mtvd1d, F.trend1d])


def with_gaps(n):
    mask = uneven(n) * (rng.random(n) < 0.7)
    mask[:2] = mask[-3:] = mask[10:16] = 0
    return np.where(mask > 0, blocky(n), np.nan), mask


@pytest.mark.parametrize("mapped", [False, True], ids=["number", "map"])
@pytest.mark.parametrize("strength", [0.01, 0.3, 50.0])
@pytest.mark.parametrize("seed", range(3))
def test_exact_tv(seed, strength, mapped, kernels, device):
    reseed(seed)
    y, mask = with_gaps(50)
    y = (2 * y).round() if seed == 2 else y
    lam = strength * (rng.integers(0, 4, 49) if mapped else 1)
    expected = oracles.gstv1d(y, lam, np.ones(1), mask)
    check(F.tv1d, y, lam, expected, device, where=mask > 0, mask=mask)


@pytest.mark.parametrize("lam", [0.25, 0.5, 1.0, 2.0])
def test_exact_tv_among_ties(lam, kernels):
    y, mask = torch.randint(3, (2, 200, 30)).double()
    x = F.tv1d(y, lam, mask=mask)
    assert F.optimality_residual(F.tv1d, x, y, lam, mask=mask).max() < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("weights", [np.ones(1), np.ones(3), uneven(4)], ids=len)
def test_gstv(weights, kernels, device):
    y, mask = with_gaps(30)
    expected = oracles.gstv1d(y, 0.1, weights, mask)
    options = {"group_size": len(weights), "group_weights": weights, "mask": mask}
    check(F.gstv1d, y, 0.1, expected, device, where=mask > 0, **options)


def test_mtvd_is_a_fixed_point_of_weighted_tv(device):
    y, mask = with_gaps(50)
    given = {
        "y": torch.tensor(y, device=device),
        "lam": 0.3,
        "mask": torch.tensor(mask, device=device),
    }
    found = F.mtvd1d(**given, tol=1e-12)
    x = found.cpu().numpy()
    inner, envelope = oracles.gstv1d(0.7 * x, 0.3, np.ones(1), mask)
    again, _ = oracles.gstv1d(y + 0.7 * x - inner, 0.3, np.ones(1), mask)
    assert np.abs(again - x)[mask > 0].max() < 1e-5
    cost = np.nansum(mask * (x - y) ** 2) / 2 + 0.3 * np.abs(np.diff(x)).sum() - envelope / 0.7
    assert F.cost(F.mtvd1d, found, **given).item() == pytest.approx(cost)


def test_a_jump_lies_in_the_middle_of_its_gap_or_where_lam_is_least():
    y, mask = torch.tensor([0.0, 9, 9, 9, 9, 1]), torch.tensor([1, 0, 0, 0, 0, 1])
    assert_close(F.tv1d(y, 0.1, mask=mask), torch.tensor([0.1, 0.1, 0.1, 0.9, 0.9, 0.9]))
    lam = torch.tensor([0.1, 0.2, 0.2, 0.2, 0.2])
    assert_close(F.tv1d(y, lam, mask=mask), torch.tensor([0.1, 0.9, 0.9, 0.9, 0.9, 0.9]))


@each_layer
def test_weights_of_one_change_nothing(layer, device):
    y = torch.tensor(blocky(3, 40), device=device)
    assert_close(layer(y, 0.2, mask=torch.ones_like(y[0]), iters=7), layer(y, 0.2, iters=7))


@pytest.mark.parametrize("weight", [1e-12, 1e12])
@each_layer
def test_a_weight_divides_lam(layer, weight, device):
    y = torch.tensor(blocky(3, 40), device=device).float() + 100
    x = layer(y, 0.2 * weight, mask=torch.full_like(y, weight))
    assert rms(x - layer(y, 0.2)) < 0.01 * 0.15


@each_layer
def test_a_padded_batch_equals_its_signals(layer, device):
    lengths = [300, 1, 2, 0, 77, 1000]
    y = torch.tensor(blocky(6, 1000), device=device).float()
    mask = torch.arange(1000, device=device) < y.new_tensor(lengths)[:, None]
    x = layer(y.masked_fill(~mask, torch.nan), 0.3, mask=mask)
    assert x.isfinite().all()
    for row, length in enumerate(lengths):
        assert_close(x[row, :length], layer(y[row, :length], 0.3), rtol=0, atol=0.01)


@each_layer
def test_the_residual_is_zero_at_the_minimiser_alone(layer):
    y, mask = (torch.tensor(x) for x in with_gaps(40))
    x = layer(y, 0.2, mask=mask, tol=1e-11)
    assert F.optimality_residual(layer, x, y, 0.2, mask=mask) < 1e-7
    assert F.optimality_residual(layer, 0.9 * x, y, 0.2, mask=mask) > 1e-3


@each_layer
def test_a_hidden_value_has_no_effect(layer, kernels):
    y, mask = (torch.tensor(x).float() for x in with_gaps(40))
    y = 1e-12 * y
    expected = layer(y, 2e-13, mask=mask, iters=5)
    x = layer(y.nan_to_num(-3e38).requires_grad_(), 2e-13, mask=mask, iters=5)
    assert torch.equal(x, expected)


@each_layer
def test_the_gradient_at_a_zero_weight_is_one_sided(layer):
    y = torch.tensor(0.1 * rng.standard_normal(20))
    mask, grad = torch.ones_like(y), torch.randn_like(y)
    mask[[0, 7, 8, 19]] = 0

    def loss(mask):
        return layer(y, 3.0, mask=mask, tol=1e-12) @ grad

    (found,) = torch.autograd.grad(loss(mask.requires_grad_()), mask)
    with torch.no_grad():
        expected = (loss(mask + 1e-5 * (1 - mask)) - loss(mask)) / 1e-5
    assert (found @ (1 - mask)).item() == pytest.approx(expected.item(), rel=0.01)


@each_layer
def test_a_mask_follows_dim(layer):
    y, mask = torch.randn(9, 4), torch.rand(9) > 0.3
    assert_close(layer(y, 0.3, mask=mask, dim=0), layer(y.T, 0.3, mask=mask).T)


def test_a_mask_at_the_call_wins():
    y, mask = torch.randn(2, 9), torch.rand(2, 9)
    assert_close(T.GSTV1d(0.2, mask=torch.ones(9))(y, mask=mask), F.gstv1d(y, 0.2, mask=mask))


def test_a_long_ramp_with_gaps_is_exact():
    y = torch.linspace(0, 1, 200_000, dtype=torch.float64)
    mask = torch.rand_like(y) * (torch.rand_like(y) < 0.5)
    x = F.tv1d(y, 100.0, mask=mask)
    assert F.optimality_residual(F.tv1d, x, y, 100.0, mask=mask) < 1e-7
