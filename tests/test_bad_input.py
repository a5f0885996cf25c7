"""Each error names the argument, and says what to pass."""

import warnings

import pytest
import torch

import torch_ogstv as T
import torch_ogstv.functional as F

from layers import LAYERS, each

IMAGES = torch.rand(3, 3, 3, 3)
ROW = torch.rand(2, 8)


@each(LAYERS)
@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (
            {"y": torch.ones(3, 3, 3, 3, dtype=torch.uint8)},
            TypeError,
            r"y is torch.uint8.*y.float\(\) / 255",
        ),
        ({"y": torch.tensor(1.0)}, ValueError, r"y has shape \(\); pass"),
        ({"lam": -0.1}, ValueError, "lam has the value -0.1; pass"),
        ({"lam": torch.nan}, ValueError, "lam has the value nan; pass"),
        (
            {"lam": torch.tensor([0.1, torch.nan, 1]).view(3, 1, 1, 1)},
            ValueError,
            "lam has the value nan",
        ),
        (
            {"lam": torch.ones(3)},
            ValueError,
            r"lam has shape \(3,\); pass.*\(3, 1, 1, 1\) or \(1, 3, 1, 1\)",
        ),
        ({"lam": torch.ones(2, 1, 1, 1)}, ValueError, "lam has shape"),
        (
            {"lam": torch.ones(1, 1, 1, 1, device="meta")},
            ValueError,
            "lam is on device meta.*pass lam.to",
        ),
        ({"lam": "0.1"}, TypeError, "lam is a str; pass"),
        ({"lam": torch.tensor(1j)}, TypeError, "lam is torch.complex64; pass"),
        ({"iters": 0}, ValueError, "iters is 0; pass"),
        ({"iters": 2.5}, TypeError, "iters is 2.5; pass"),
        ({"tol": -1}, ValueError, "tol is -1; pass"),
    ],
)
def test_common_arguments(layer, change, error, message):
    with pytest.raises(error, match=message):
        layer.resized(layer.space)(**{"y": IMAGES} | change)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: F.tv1d(ROW.numpy(), 1), TypeError, "y is a ndarray; pass a tensor"),
        (lambda: F.denoise(IMAGES + 0j), TypeError, "y is torch.complex64"),
        (lambda: F.filter_bank(IMAGES[0, 0], torch.ones(1, 1, 3, 3)), ValueError, "x has shape"),
        (lambda: F.filter_bank(torch.ones(1, 2, 4, 4), IMAGES), ValueError, "filters has shape"),
        (lambda: F.mix_channels(torch.ones(1, 2, 4, 4), IMAGES), ValueError, "weights has shape"),
        (lambda: F.tv1d(ROW, ROW), ValueError, r"lam has shape \(2, 8\).*\(2, 7\)"),
        (lambda: F.tv1d(ROW, 1, dim=2), ValueError, "dim is 2; pass"),
        (
            lambda: F.tv1d(ROW, 1, method="fast"),
            ValueError,
            "method is 'fast'; pass one of 'exact', 'mm'",
        ),
        (lambda: F.gstv1d(ROW, 1, 0), ValueError, "group_size is 0"),
        (lambda: F.gstv1d(ROW, 1, 2.0), TypeError, "group_size is 2.0"),
        (
            lambda: F.gstv1d(ROW, 1, group_weights=[1, 2]),
            ValueError,
            r"group_weights has shape \(2,\)",
        ),
        (
            lambda: F.gstv1d(ROW, 1, group_weights=[1, -2, 1]),
            ValueError,
            "group_weights has the value -2",
        ),
        (lambda: F.mtvd1d(ROW, 1, 1.0), ValueError, r"nonconvexity has the value 1.0.*\[0, 1\)"),
        (lambda: F.ogs_shrink2d(IMAGES, 1, (3, 3, 3)), ValueError, "group_size is"),
        (lambda: F.ogs_shrink2d(IMAGES, 1, boundary="free"), ValueError, "boundary is 'free'"),
        (lambda: F.tv2d(IMAGES, 1, fidelity="L1"), ValueError, "fidelity is 'L1'"),
        (lambda: F.tv2d(IMAGES, 1, isotropic="no"), TypeError, "isotropic is 'no'"),
        (lambda: F.tv2d(IMAGES, 1, bounds=(1, 0)), ValueError, r"bounds is \(1, 0\)"),
        (lambda: F.tv2d(IMAGES, 1, bounds=1), ValueError, "bounds is 1"),
        (lambda: F.tv2d(IMAGES + 0j, 1, bounds=(0, 1)), TypeError, "complex y"),
        (lambda: F.tv2d(IMAGES, 1, psf=torch.ones(3)), ValueError, r"psf has shape \(3,\)"),
        (lambda: F.tv2d(IMAGES, 1, psf=torch.ones(2, 1, 3, 3)), ValueError, "psf has shape"),
        (lambda: F.tv2d(IMAGES, 1, psf=torch.tensor([[1.0, -1]])), ValueError, "psf sums to zero"),
        (lambda: F.tv2d(IMAGES, 1, psf=ROW * torch.inf), ValueError, "psf holds NaN or infinity"),
        (lambda: F.tv2d(IMAGES, 1, mask=-IMAGES), ValueError, "mask has the value -"),
        (lambda: F.tv2d(IMAGES, 1, mask=ROW), ValueError, "mask has shape"),
        (
            lambda: F.ogstv2d(IMAGES, 1, rho=0),
            ValueError,
            "rho has the value 0; pass finite, positive",
        ),
        (lambda: F.tv1d(ROW, 1, mask=ROW[0, 1:]), ValueError, "mask has shape"),
        (lambda: F.gstv1d(ROW, 1, mask=-ROW), ValueError, "mask has the value -"),
        (lambda: F.trend1d(ROW, ROW), ValueError, r"lam has shape \(2, 8\).*\(2, 6\)"),
        (lambda: F.tgv2d(IMAGES, 1, 0), ValueError, "ratio has the value 0"),
        (lambda: F.tgv2d(IMAGES, IMAGES, couple_channels=True), ValueError, "lam differs between"),
        (lambda: F.tv2d(ROW, 1, opponent=True), ValueError, "opponent is True.*red, green"),
        (lambda: F.tv2d(IMAGES, 1, opponent="yes"), TypeError, "opponent is 'yes'"),
        (lambda: F.tv2d(IMAGES, 1, axis_weights=(1, 1, 1)), ValueError, "axis_weights has 3"),
        (lambda: F.tv2d(IMAGES, 1, axis_weights=0.5), TypeError, "axis_weights is a float"),
        (lambda: F.tv2d(IMAGES, 1, axis_weights=(1, -1)), ValueError, "axis_weights has the value"),
        (lambda: F.tv2d(IMAGES, 1, axis_weights=(1, ROW)), ValueError, "axis_weights has shape"),
        (lambda: F.tv2d(-IMAGES, 1, fidelity="poisson"), ValueError, "y has the value -.*clamp"),
        (lambda: F.tv2d(IMAGES + 0j, 1, fidelity="poisson"), TypeError, "pass real data"),
        (lambda: F.tv2d(IMAGES, 1, nonconvexity=1), ValueError, "nonconvexity has the value 1"),
        (lambda: F.tv2d(IMAGES, 1, nonconvexity=0.4, psf=ROW), ValueError, "not be convex"),
        (lambda: F.tv2d(IMAGES, 1, nonconvexity=0.4, fidelity="l1"), ValueError, "not be convex"),
        (lambda: F.tv2d_penalty(ROW, smoothing=-1), ValueError, "smoothing has the value -1"),
        (lambda: F.tv2d_penalty(ROW, smoothing=1, nonconvexity=0.1), ValueError, "just one"),
        (lambda: F.sure_lam(F.tv2d, ROW, fidelity="poisson"), ValueError, "pass it to suggest_lam"),
        (lambda: F.ogstv2d(IMAGES, 1, shrink="cold"), ValueError, "shrink is 'cold'"),
        (lambda: F.ogstv2d(IMAGES, 1, inner_iters=0), ValueError, "inner_iters is 0"),
        (lambda: F.solve_tridiagonal(ROW, ROW, ROW, ROW), ValueError, "lower has shape.*length 7"),
        (
            lambda: F.solve_tridiagonal(torch.ones(3, 7), ROW, ROW[:, 1:], ROW),
            ValueError,
            "broadcast",
        ),
        (lambda: F.cost(torch.relu, ROW, ROW, 1), TypeError, "layer is"),
        (lambda: F.cost(F.tv1d, ROW[0], ROW, 1), ValueError, "x is"),
        (lambda: F.cost_history(F.gstv1d, ROW, 1, tol=1), ValueError, "tol is 1"),
        (lambda: F.optimality_residual(F.tv2d, ROW, ROW, 1), ValueError, "1-D and shrinkage"),
        (lambda: T.TV1d(-1.0), ValueError, "lam has the value -1"),
        (lambda: T.TV1d()(ROW), TypeError, "lam is None"),
        (lambda: T.TV1d(0.0, learn=("lam",)), ValueError, "start that is positive"),
        (lambda: T.TV1d(1.0, learn=("rho",)), ValueError, "learn is 'rho'; pass one of 'lam'"),
        (lambda: T.TV1d(1.0, channels=3)(ROW), ValueError, "channels is 3"),
        (lambda: T.TV1d([1.0, 2.0], channels=3), ValueError, "channels is 3"),
        (lambda: T.TV2d(1.0, learn=("psf",)), ValueError, "psf is None"),
        (lambda: T.TV2d(1.0, boundary="wrap"), ValueError, "boundary is 'wrap'"),
        (lambda: T.TV2dLoss(reduction="max"), ValueError, "reduction is 'max'"),
    ],
)
def test_particular_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize("pivot", [0.0, 1e-12])
def test_tridiagonal_breakdown_raises(pivot, kernels):
    band, diag = torch.ones(2), torch.tensor([[4.0, 4, 4], [pivot, 1, 3]])
    with pytest.raises(torch.linalg.LinAlgError, match="system 1"):
        F.solve_tridiagonal(band, diag, band, torch.ones(3))
    x = F.solve_tridiagonal(band, diag[0], band, torch.tensor([[5, 6, 5], [1, torch.nan, 1]]))
    torch.testing.assert_close(x[0], torch.ones(3))


def test_channels_last_warns_at_the_call():
    with pytest.warns(UserWarning, match="channels-last") as caught:
        F.tv2d(torch.rand(8, 8, 3), 0.1)
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        F.tv2d(IMAGES, 0.1)
        F.tv2d(torch.rand(3, 32, 32), 0.1)
