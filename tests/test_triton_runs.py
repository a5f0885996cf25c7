"""Whole calls on the Triton kernels, against the portable ones, on one tile and on several."""

import functools

import pytest
import torch

import torch_ogstv
import torch_ogstv.functional as F

from layers import PSF
from operands import Draw, assert_agree

pytestmark = [pytest.mark.triton, pytest.mark.filterwarnings("error::UserWarning:triton")]

COUPLED, CIRCULAR = {"couple_channels": True}, {"boundary": "circular"}

# A layer, the shape of its data, its steps and its options. "map" and "weights" are drawn.
QUICK = {
    "projection": (F.tv2d, (2, 1, 14, 16), 5, {}),
    "shrinkage": (F.ogs_shrink2d, (2, 1, 14, 13), 3, {}),
    "denoising": (F.ogstv2d, (2, 1, 14, 13), 3, {}),
    "group-sparse": (F.gstv1d, (2, 1, 70), 3, {}),
    "splitting": (F.mtvd1d, (2, 1, 70), 3, {}),
}
SLOW = {
    "projection on a whole plane": (F.tv2d, (1, 1, 64, 33), 10, {"isotropic": False}),
    "projection on tiles": (F.tv2d, (1, 1, 70, 66), 10, {"map": True}),
    "projection in colour": (F.tv2d, (1, 3, 20, 35), 5, COUPLED | CIRCULAR | {"map": True}),
    "long projection": (F.tv2d, (1, 1, 5, 70), 19, {}),
    "shrinkage on tiles": (F.ogs_shrink2d, (1, 1, 70, 66), 6, {}),
    "coupled shrinkage": (
        F.ogs_shrink2d,
        (1, 2, 9, 70),
        5,
        COUPLED | {"map": True, "weights": (2, 3)},
    ),
    "circular shrinkage": (F.ogs_shrink2d, (1, 1, 7, 2), 6, CIRCULAR),
    "shrinkage of signals": (F.ogs_shrink1d, (2, 1, 300), 4, {"group_size": 7}),
    "denoising at the largest side": (F.ogstv2d, (1, 1, 32, 17), 2, CIRCULAR),
    "coupled denoising": (F.ogstv2d, (1, 2, 9, 7), 2, COUPLED | {"map": True, "weights": (2, 3)}),
    "denoising by threshold": (F.tv2d, (2, 1, 9, 7), 3, {"rho": 0.7}),
    "denoising on tiles": (F.ogstv2d, (1, 1, 70, 66), 2, {"isotropic": True}),
    "a volume": (F.ogstv3d, (1, 1, 15, 4, 17), 2, {}),
    "a window beyond any tile": (F.ogstv2d, (1, 1, 5, 6), 2, CIRCULAR | {"group_size": (40, 40)}),
    "counts, blurred": (F.ogstv2d, (1, 2, 9, 40), 2, {"fidelity": "poisson", "psf": PSF}),
    "impulses and bounds": (F.tv2d, (2, 1, 9, 40), 2, {"fidelity": "l1", "bounds": (3.3, 4)}),
    "both orders on tiles": (F.tgv2d, (2, 1, 31, 66), 2, {"map": True}),
    "both orders, blurred": (F.tgv2d, (1, 2, 9, 40), 2, COUPLED | {"psf": PSF}),
    "weighted group-sparse": (F.gstv1d, (2, 1, 256), 3, {"weights": (4,)}),
    "splitting on a longer row": (F.mtvd1d, (1, 1, 600), 2, {}),
}
CALLS = [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)]


def drawn(name, device):
    """The call with its constants, and the tensors that get a gradient."""
    layer, shape, iters, options = (QUICK | SLOW)[name]
    # With counts, the terms of lam's gradient cancel, and float32 leaves little but its rounding.
    draw = Draw(torch.float64 if name.startswith("counts") else torch.float32, device)
    options = dict(options)
    tensors = {"y": 3 + draw.positive(*shape)}
    mapped = options.pop("map", False)
    tensors["lam"] = 0.1 * draw.positive(shape[0], 1, *[n if mapped else 1 for n in shape[2:]])
    if "weights" in options:
        tensors["group_weights"] = draw.positive(*(size := options.pop("weights")))
        options["group_size"] = size if len(size) > 1 else size[0]
    if layer is F.mtvd1d:
        tensors["nonconvexity"] = tensors["y"].new_tensor(0.6)
    options = {k: v.to(tensors["y"]) if torch.is_tensor(v) else v for k, v in options.items()}
    return layer, options | {"iters": iters}, tensors


def assert_matches_portable(function, tensors):
    def run():
        leaves = {name: x.clone().requires_grad_() for name, x in tensors.items()}
        x = function(**leaves)
        seed = Draw(x.dtype, x.device).normal(*x.shape)
        return [x, *torch.autograd.grad(x, list(leaves.values()), seed)]

    found = run()
    with torch_ogstv.portable_kernels():
        assert_agree(found, run())


@pytest.mark.parametrize("name", CALLS)
def test_a_call_and_its_gradients(name, cuda):
    layer, options, tensors = drawn(name, cuda)
    assert_matches_portable(functools.partial(layer, **options), tensors)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*QUICK, "projection on tiles", "coupled shrinkage"])
def test_two_stages_and_their_gradients(name, cuda):
    layer, options, tensors = drawn(name, cuda)

    def stages(y, **others):
        first = F.solve(layer, y, **options, **others)
        return first.x + F.solve(layer, 2 * y, start=first, **options, **others).x

    assert_matches_portable(stages, tensors)


@pytest.mark.slow
@pytest.mark.parametrize("name", QUICK)
def test_a_default_call_and_its_verdict(name, cuda):
    layer, _, tensors = drawn(name, cuda)
    found = F.solve(layer, **tensors)
    with torch_ogstv.portable_kernels():
        expected = F.solve(layer, **tensors)
    assert_agree(
        [found.x, found.steps, found.converged], [expected.x, expected.steps, expected.converged]
    )


ROWS = {
    "noise": lambda n: torch.randn(n),
    "noise on an offset": lambda n: 1000 + torch.randn(n),
    "a clean ramp": lambda n: torch.arange(n) / 10.0,
    "rounded steps": lambda n: (torch.arange(n) // 50 + 0.4 * torch.randn(n)).round(),
    "a hot first sample": lambda n: torch.randn(n).index_fill(0, torch.tensor(0), 1e6),
}


@pytest.mark.parametrize("name", ROWS)
def test_active_sets_in_float32_are_exact_to_its_rounding(name, cuda):
    y, lam = ROWS[name](250).expand(4, -1), torch.tensor([[0.01], [0.5], [3], [100]])
    with torch_ogstv.portable_kernels():
        expected = F.tv1d(y.double(), lam.double()).float()
    torch.testing.assert_close(
        F.tv1d(y.to(cuda), lam.to(cuda)).cpu(), expected, rtol=3e-7, atol=2e-6
    )


def test_a_second_derivative_through_the_state_of_a_run(cuda):
    y = torch.rand(1, 4, 5, dtype=torch.float64, device=cuda, requires_grad=True)
    assert torch.autograd.gradgradcheck(
        lambda y: F.ogs_shrink2d(y, 0.05, nonconvexity=0.3, iters=2), y, fast_mode=True
    )


@pytest.mark.slow
def test_a_trend_across_a_long_gap_stays_finite_in_float32(cuda):
    y, mask = torch.rand(1000), torch.arange(1000) < 2
    x = F.trend1d(y.to(cuda), 0.3, mask=mask.to(cuda), iters=150).cpu()
    torch.testing.assert_close(x[:2], y[:2], rtol=0, atol=0.01)
