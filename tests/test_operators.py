"""The fast kernels and the derivative rules, against autograd on the portable kernels."""

import pytest
import torch

from torch_ogstv import _ops
from torch_ogstv._kernels import portable
from torch_ogstv._ops.schemas import Schema
from torch_ogstv._terms import bundles
from torch_ogstv._terms.differences import laplacian_spectrum
from torch_ogstv._terms.operands import Smoother

import operands
from operands import SMALL, Draw, admm, fista, gstv, shrink, tridiagonal, tv

LARGE = [
    *[(tridiagonal, size) for size in [(4, 63), (9, 5000)]],
    *[(tv, args) for args in [(30, 500), (3, 1000, True)]],
    *[(gstv, args) for args in [(33, 63), (65, 1280, 2, True), (2, 1281), (3, 9001, 6, True)]],
    *[(shrink, ((3, 1, 1, 1, n), (1, 1, 4), n % 2 == 0, True)) for n in (31, 32, 33, 40_000)],
    (shrink, ((2, 2, 1, 45, 1100), (1, 3, 5), True)),
    (shrink, ((1, 1, 1, 300, 200), (1, 4, 2), False, True)),
    (admm, ((2, 1, 1, 130, 500), (1, 3, 3), False, (1, 127, 480))),
    (admm, ((1, 2, 1, 40, 1025), (1, 2, 3), True, None, True)),
    (admm, ((1, 1, 19, 70, 65), (3, 2, 3), False, (18, 70, 64), True)),
    (admm, ((1, 3, 1, 70, 1030), (1, 1, 1), True, (1, 69, 1025), True)),
    (admm, ((2, 1, 5, 33, 64), (1, 1, 1), False, None)),
    (fista, ((2, 1, 150, 300), True, False, False, 8)),
    (fista, ((1, 2, 70, 257), False, True, True, 11)),
    (fista, ((3, 1, 5, 33), False, False, True, 17)),
]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("case", SMALL, ids=operands.name)
def test_rule_matches_autograd(case, dtype, kernels, device):
    operands.assert_matches_portable(case, dtype, device)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("case", LARGE, ids=operands.name)
def test_fast_kernels_across_their_blocks(case, dtype, device, split_work):
    operands.assert_matches_portable(case, dtype, device)


@pytest.mark.parametrize("case", SMALL[2::3], ids=operands.name)
def test_registration(case, device):
    make, sizes = case
    schema = Schema(getattr(portable, make.__name__))
    args = schema.flatten(make(Draw(torch.float64, device), *sizes))
    args = [x.requires_grad_() if torch.is_tensor(x) else x for x in args]
    op = getattr(torch.ops.torch_ogstv, make.__name__).default
    assert set(torch.library.opcheck(op, args).values()) == {"SUCCESS"}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shift", [1e-3, 0.1, 2.0, 1e12])
@pytest.mark.parametrize(
    "shape", [(2, 2, 1, 1, 1), (2, 1, 1, 3, 4), (1, 2, 3, 4, 5), (2, 1, 1, 150, 700)], ids=str
)
def test_smooth_solves_its_system(shape, shift, dtype, kernels, device, split_work):
    x, axes = Draw(dtype, device).normal(*shape), 2 + (shape[2] > 1)
    rhs = shift * x + sum(2 * x - x.roll(1, axis) - x.roll(-1, axis) for axis in range(-axes, 0))
    smoother = Smoother(x.new_full(shape[:1], shift), laplacian_spectrum(x, axes))
    found = _ops.smooth(rhs, smoother, axes)
    condition = 1 + 12 / shift
    torch.testing.assert_close(found, x, rtol=0, atol=30 * condition * torch.finfo(dtype).eps)


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize(
    "case", [case for case in SMALL + LARGE if case[0] is admm][1::2], ids=operands.name
)
def test_denoising_in_place_equals_single_steps(case, count, device, split_work):
    draw = Draw(torch.float64, device)
    x, bias, split, penalty, floor, relaxation = admm(draw, *case[1])
    floors = None if floor is None else draw.positive(len(x), count)
    laplacian = laplacian_spectrum(x, split.v.shape[1] // x.shape[1])
    smoother = Smoother(draw.positive(len(x)), laplacian)
    args = (x, bias, split, penalty, floors, smoother, relaxation, count)
    tensors = bundles.tensors(args)
    copies = [tensor.clone() for tensor in tensors]
    operands.assert_agree(_ops.denoise(*args), portable.denoise(*args))
    torch.testing.assert_close(tensors, copies, rtol=0, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("case", [c for c in SMALL + LARGE if c[0] is fista], ids=operands.name)
def test_linearised_projection_steps(case, dtype, device, split_work):
    args = operands.fista_linear(Draw(dtype, device), *case[1])
    operands.assert_agree(_ops.fields.fista_linear(*args), portable.fista_linear(*args))
