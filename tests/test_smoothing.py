"""Smoothed penalties, and the penalties of kornia and torchmetrics."""

import kornia
import pytest
import torch
import torch.utils.checkpoint
import torchmetrics.functional.image
from torch.nn.functional import pad
from torch.testing import assert_close

import torch_ogstv as T
import torch_ogstv.functional as F

SMOOTHED = [name for name in F.__all__ if name.endswith("_penalty") and "mtvd" not in name]
each_penalty = pytest.mark.parametrize("penalty", [getattr(F, n) for n in SMOOTHED], ids=SMOOTHED)


def softened(squares, s):
    return (squares + s * s).sqrt() - s


@pytest.mark.parametrize("mapped", [False, True])
def test_tv_is_charbonniers(mapped):
    x = torch.randn(2, 6, 7, dtype=torch.float64)
    lam = torch.rand_like(x) if mapped else 0.3
    down, across = pad(x.diff(dim=1), (0, 0, 0, 1)), pad(x.diff(), (0, 1))
    expected = (lam * softened(4 * down**2 + across**2, 0.5)).sum((1, 2))
    assert_close(F.tv2d_penalty(x, lam, smoothing=0.5, axis_weights=(2, 1)), expected)


def test_groups_are_smoothed_whole():
    x = torch.randn(2, 9, dtype=torch.float64)
    squares = pad(x.diff(), (2, 2)).unfold(1, 3, 1).square().sum(2)
    assert_close(F.gstv1d_penalty(x, 0.3, smoothing=0.5), 0.3 * softened(squares, 0.5).sum(1))


@each_penalty
def test_a_level_map_equals_a_number_at_any_scale(penalty):
    x = torch.randn(2, 4, 5, 6)
    lam = torch.full(
        (2, 4, 5, 6 - ("tv1d" in penalty.__name__) - 2 * (penalty is F.trend1d_penalty)), 0.3
    )
    expected = penalty(x, 0.3, smoothing=0.5)
    assert (expected < penalty(x, 0.3)).all()
    assert_close(penalty(x, lam, smoothing=0.5), expected)
    assert_close(1e25 * penalty(1e-25 * x, 0.3, smoothing=0.5e-25), expected)
    assert_close(penalty(x, 0.3, smoothing=torch.tensor(0.0)), penalty(x, 0.3))


@each_penalty
def test_two_derivatives_on_flat_regions(penalty):
    x = torch.randn(2, 3, 6, dtype=torch.float64).relu().requires_grad_()
    lam, smoothing = (x.new_tensor(value, requires_grad=True) for value in (0.3, 0.2))

    def call(x, lam, smoothing):
        return penalty(x, lam, smoothing=smoothing)

    assert torch.autograd.gradcheck(call, (x, lam, smoothing), fast_mode=True)
    assert torch.autograd.gradgradcheck(call, (x, lam, smoothing), fast_mode=True)


def test_a_loss_learns_its_smoothing():
    loss, x = T.OGSTV2dLoss(smoothing=0.1, opponent=True, learn="smoothing"), torch.rand(2, 3, 8, 8)
    assert_close(loss(x), F.ogstv2d_penalty(x, smoothing=0.1, opponent=True).mean())
    loss(x).backward()
    assert loss.raw_smoothing.grad < 0


def test_against_kornia_and_torchmetrics():
    x = torch.rand(2, 3, 8, 9)
    ours = F.tv2d_penalty(x, isotropic=False)
    assert_close(kornia.losses.total_variation(x), ours)
    assert_close(kornia.losses.TotalVariation()(x), ours)
    per_difference = F.tv2d_penalty(x, isotropic=False, axis_weights=(1 / (7 * 9), 1 / (8 * 8)))
    assert_close(kornia.losses.total_variation(x, reduction="mean"), per_difference)
    for reduction in ("sum", "mean", "none"):
        theirs = torchmetrics.functional.image.total_variation(x, reduction)
        assert_close(theirs, getattr(torch, reduction, lambda x: x)(ours.sum(1)))


@each_penalty
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_gradient_at_any_scale_and_on_flat_data(penalty, scale, kernels):
    x = torch.randn(3, 4, 5, 6)
    x[1], x[2] = 0, torch.nan

    def gradient(x):
        return torch.autograd.grad(penalty(x.requires_grad_(), 0.3).sum(), x)[0]

    found = gradient(scale * x)
    assert_close(found[0], gradient(x[0].double()).float())
    assert not found[1].any()


def test_a_loss_under_activation_checkpointing(kernels):
    x = torch.rand(2, 8, 9, requires_grad=True)
    value = torch.utils.checkpoint.checkpoint(T.OGSTV2dLoss(), x, use_reentrant=False)
    assert_close(torch.autograd.grad(value, x), torch.autograd.grad(T.OGSTV2dLoss()(x), x))
