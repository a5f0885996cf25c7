"""The fast kernels and the derivative rules, against autograd on the portable kernels."""

import pytest
import torch

from torch_ogstv import _ops
from torch_ogstv._kernels import portable

import operands
from operands import SMALL, Draw, admm, gstv, shrink, tridiagonal, tv

LARGE = [
    *[(tridiagonal, size) for size in [(4, 63), (9, 5000)]],
    *[(tv, args) for args in [(70, 500), (3, 1000, True)]],
    *[(gstv, args) for args in [(33, 63), (65, 1280, 2, True), (2, 1281), (3, 9001, 6, True)]],
    *[(shrink, ((3, 1, 1, 1, n), (1, 1, 4), n % 2 == 0, True)) for n in (31, 32, 33, 40_000)],
    (shrink, ((2, 2, 1, 45, 1100), (1, 3, 5), True)),
    (shrink, ((1, 1, 1, 300, 200), (1, 4, 2), False, True)),
    (admm, ((2, 1, 1, 130, 500), (1, 3, 3), False, (1, 127, 480))),
    (admm, ((1, 2, 1, 40, 1025), (1, 2, 3), True, None, True)),
    (admm, ((1, 1, 19, 70, 65), (3, 2, 3), False, (18, 70, 64), True)),
    (admm, ((1, 3, 1, 70, 1030), (1, 1, 1), True, (1, 69, 1025), True)),
    (admm, ((2, 1, 5, 33, 64), (1, 1, 1), False, None)),
]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("case", SMALL + LARGE, ids=operands.name)
def test_rule_matches_autograd(case, dtype, kernels, device, two_threads):
    make, sizes = case
    args = make(Draw(dtype, device), *sizes)
    found = operands.results_and_gradients(getattr(_ops, make.__name__), args)
    expected = operands.results_and_gradients(getattr(portable, make.__name__), args)
    operands.assert_agree(found, expected)


@pytest.mark.parametrize("case", SMALL[2::3], ids=operands.name)
def test_registration(case, device):
    make, sizes = case
    args = make(Draw(torch.float64, device), *sizes)
    args = [x.requires_grad_() if torch.is_tensor(x) else x for x in args]
    op = getattr(torch.ops.torch_ogstv, make.__name__).default
    assert set(torch.library.opcheck(op, args).values()) == {"SUCCESS"}


@pytest.mark.parametrize("width", [4, 5])
def test_fourier_filter_gradients(width, device):
    draw = Draw(torch.float64, device)
    frequencies = (
        torch.fft.rfftfreq(width).to(device) + torch.fft.fftfreq(3).abs().to(device)[:, None]
    )

    def smooth(x, rho):
        gain = 1 / (1 + rho * frequencies)
        return _ops.fourier_filter(x, torch.stack([gain, gain], -1), 2)

    args = (
        draw.normal(2, 2, 1, 3, width).requires_grad_(),
        draw.positive(2, 1, 1, 1, 1).requires_grad_(),
    )
    assert torch.autograd.gradcheck(smooth, args, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(smooth, args)
