"""Masked and second-order losses, against their formulas in plain PyTorch."""

import functools

import pytest
import torch
from torch.nn.functional import pad
from torch.testing import assert_close

import torch_ogstv as T
import torch_ogstv.functional as F


def ends(mask, dim):
    return torch.minimum(*mask.unfold(dim, 2, 1).unbind(-1))


def weighted(x, mask, *dims):
    """The differences along these axes in turn, filled up to the shape of x."""
    shape = x.shape
    for dim in dims:
        x, mask = x.diff(dim=dim), ends(mask, dim)
    return pad(mask * x, (0, shape[-1] - x.shape[-1], 0, shape[-2] - x.shape[-2]))


def norms(terms, isotropic):
    terms = torch.stack(terms)
    return (terms.norm(dim=0) if isotropic else terms.abs().sum(0)).sum((-2, -1))


def hessian(x, mask):
    return [weighted(x, mask, a, b) for a in (-2, -1) for b in (-2, -1)]


def gradient(x, mask):
    return [weighted(x, mask, dim) for dim in (-2, -1)]


def groups(v):
    return pad(v, (2, 2)).unfold(-1, 3, 1).norm(dim=-1).sum(-1)


ANISOTROPIC = {"isotropic": False}
FORMULAS = {
    "tv1d": (T.TV1dLoss, {}, lambda x, m: weighted(x, m, -1).abs().sum(-1)),
    "tv1d, down": (T.TV1dLoss, {"dim": -2}, lambda x, m: weighted(x, m, -2).abs().sum(-2)),
    "gstv1d": (T.GSTV1dLoss, {}, lambda x, m: groups(weighted(x, m, -1))),
    "ogs1d": (T.OGS1dLoss, {}, lambda x, m: groups(m * x)),
    "ogs2d": (T.OGS2dLoss, {"group_size": (1, 3)}, lambda x, m: groups(m * x).sum(-1)),
    "trend1d": (T.Trend1dLoss, {}, lambda x, m: weighted(x, m, -1, -1).abs().sum(-1)),
    "tv2d": (T.TV2dLoss, {}, lambda x, m: norms(gradient(x, m), True)),
    "tv2d, anisotropic": (T.TV2dLoss, ANISOTROPIC, lambda x, m: norms(gradient(x, m), False)),
    "ogstv2d": (
        T.OGSTV2dLoss,
        {"group_size": (1, 3)},
        lambda x, m: sum(map(groups, gradient(x, m))).sum(-1),
    ),
    "tv3d": (
        T.TV3dLoss,
        ANISOTROPIC,
        lambda x, m: sum((ends(m, d) * x.diff(dim=d)).abs().sum((1, 2, 3)) for d in (1, 2, 3)),
    ),
    "hessian": (T.Hessian2dLoss, {}, lambda x, m: norms(hessian(x, m), True)),
    "hessian, anisotropic": (
        T.Hessian2dLoss,
        ANISOTROPIC,
        lambda x, m: norms(hessian(x, m), False),
    ),
}


@pytest.mark.parametrize("kind", ["none", "holes", "weights"])
@pytest.mark.parametrize(("module", "options", "formula"), FORMULAS.values(), ids=FORMULAS)
def test_value_and_gradient_with_nan_in_the_holes(module, options, formula, kind, device):
    x = torch.rand(2, 3, 7, 9, dtype=torch.float64, device=device, requires_grad=True)
    mask = torch.rand_like(x[:, :1]) > (0.15 if kind != "none" else -1)
    mask = mask * torch.rand_like(x) if kind == "weights" else mask
    loss = module(0.5, reduction="none", **options).to(device)
    found = loss(x.masked_fill(mask == 0, torch.nan), mask=None if kind == "none" else mask)
    expected = 0.5 * formula(x, mask.double().expand_as(x))
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(value.sum(), x) for value in (found, expected)))


def test_edge_aware_smoothness_takes_weights_shaped_as_the_differences(device):
    x, image = torch.rand(2, 2, 1, 7, 9, device=device).requires_grad_()
    edges = [(-image.diff(dim=dim).abs()).exp() for dim in (-2, -1)]
    mask = torch.rand(7, 9, device=device) > 0.2
    found = T.TV2dLoss(isotropic=False, reduction="sum")(x, mask=mask, axis_weights=edges)
    terms = zip(edges, (-2, -1), strict=True)
    expected = sum((w * ends(mask, dim) * x.diff(dim=dim).abs()).sum() for w, dim in terms)
    assert_close(found, expected)
    gradients = [torch.autograd.grad(z, (x, image), retain_graph=True) for z in (found, expected)]
    assert_close(*gradients)


def test_second_order_losses_spare_a_plane_and_match_the_layer():
    plane = torch.arange(8.0) + 3 * torch.arange(6.0)[:, None]
    assert T.Hessian2dLoss()(plane) == T.Trend1dLoss()(plane) == 0
    x, lam = torch.rand(4, 20), torch.rand(4, 18)
    assert_close(F.trend1d_penalty(x, lam), F.cost(F.trend1d, x, x, lam))


@pytest.mark.parametrize("size", [0, 1, 2])
def test_what_is_too_small_has_no_second_differences_along_it(size):
    assert F.trend1d_penalty(torch.rand(3, size)).tolist() == [0] * 3
    x = torch.rand(3, size, min(size, 1))
    assert F.hessian2d_penalty(x, mask=torch.ones_like(x)).tolist() == [0] * 3


def test_a_mask_of_another_shape_is_refused():
    with pytest.raises(ValueError, match="mask has shape"):
        T.TV2dLoss()(torch.rand(4, 5), mask=torch.ones(5, 4))


@pytest.mark.parametrize("name", ["tv2d", "hessian", "hessian, anisotropic", "trend1d"])
def test_a_map_of_ones_and_faint_smoothing_change_nothing(name):
    module, options, _ = FORMULAS[name]
    x, mask = torch.rand(2, 3, 7, 9).double(), torch.rand(2, 1, 7, 9).double()
    plain = module(**options)(x, mask=mask)
    ones = torch.ones_like(x[..., 2 * (name == "trend1d") :])
    assert_close(module(**options)(x, ones, mask=mask), plain)
    assert_close(module(smoothing=1e-12, **options)(x, mask=mask), plain)


@pytest.mark.parametrize("weights", [False, True])
@pytest.mark.parametrize("name", [name for name in FORMULAS if name[:4] in "tv1d tv2d hess tren"])
def test_a_map_and_smoothing_agree_with_the_general_penalty(name, weights, device):
    """A map that needs a gradient takes the general penalty's kernels."""
    module, options, _ = FORMULAS[name]
    x, mask = (torch.rand(2, n, 7, 9, dtype=torch.float64, device=device) for n in (3, 1))
    mask, x = mask if weights else mask > 0.2, x.requires_grad_()
    order = {"tv1d": 1, "tren": 2}.get(name[:4], 0)
    lam = torch.rand_like(x[:, :1].diff(n=order, dim=options.get("dim", -1)))
    for smoothing in (0.0, 0.3, torch.rand_like(x[:, :, :1, :1])):
        loss = functools.partial(module.function, x, mask=mask, smoothing=smoothing, **options)
        values = loss(lam), loss(lam.clone().requires_grad_())
        assert_close(*values)
        assert_close(*(torch.autograd.grad(value.sum(), x) for value in values))


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("scale", [1e-30, 1e-3, 1.0, 1e30])
def test_a_smoothed_hessian_against_its_formula(scale, isotropic, device):
    x = scale * torch.rand(2, 7, 9, device=device)
    terms = torch.stack(hessian(x.double(), torch.ones_like(x))).square()
    energy = terms.sum(0, keepdim=True) if isotropic else terms
    expected = (energy / ((energy + 0.01).sqrt() + 0.1)).sum((0, 2, 3))
    found = F.hessian2d_penalty(x, isotropic=isotropic, smoothing=0.1)
    assert_close(found, expected.float(), rtol=1e-5, atol=0)


@pytest.mark.parametrize("penalty", [F.tv2d_penalty, F.hessian2d_penalty, F.trend1d_penalty])
def test_every_mode_of_differentiation_under_a_mask(penalty):
    x, mask, lam = (0.1 + torch.rand(shape).double() for shape in [(2, 4, 5)] * 2 + [(2, 1, 1)])

    def value(x, lam):
        return penalty(x, lam, mask=mask)

    inputs = (x.requires_grad_(), lam.requires_grad_())
    assert torch.autograd.gradcheck(value, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(value, inputs)
    assert torch.autograd.gradcheck(lambda m: penalty(x, mask=m), mask.clone().requires_grad_())
    assert_close(torch.vmap(value, (0, None))(x[None], lam)[0], value(x, lam))


@pytest.mark.parametrize("scale", [1e-30, 1e30])
@pytest.mark.parametrize("penalty", [F.tv2d_penalty, F.hessian2d_penalty])
def test_any_scale_under_a_mask(penalty, scale, device):
    x, mask = torch.rand(2, 2, 6, 7, device=device)
    scaled = (scale * x).requires_grad_()
    values = penalty(scaled, mask=mask), penalty(x.requires_grad_(), mask=mask)
    assert_close(values[0] / scale, values[1])
    assert_close(
        *(torch.autograd.grad(v.sum(), z) for v, z in zip(values, (scaled, x), strict=True))
    )


def test_weights_that_vanish_at_edges_leave_a_finite_gradient(device):
    x = torch.rand(1, 1, 8, 40, device=device, requires_grad=True)
    weights = [torch.logspace(-44, 0, 40, device=device).expand_as(x)] * 2
    assert torch.autograd.grad(T.TV2dLoss()(x, axis_weights=weights), x)[0].isfinite().all()


@pytest.mark.parametrize("penalty", [F.tv2d_penalty, F.hessian2d_penalty, F.trend1d_penalty])
def test_a_value_that_overflows_warns(penalty):
    x = torch.rand(2, 8, 8)
    x[0] *= 1e30
    with pytest.warns(T.ConvergenceWarning, match="result is not finite in"):
        penalty(x, 1e20, mask=torch.ones(2, 8, 8))
