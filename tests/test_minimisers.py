"""Each problem's minimiser and cost, against solvers that share no code with ours."""

import numpy as np
import pytest
import scipy.linalg
import scipy.ndimage
import skimage.data
import skimage.restoration
import torch
from numpy.testing import assert_allclose

import torch_ogstv.functional as F

import oracles
from samples import blocky, check, kernel, reseed, rng, uneven

pytestmark = pytest.mark.filterwarnings(
    "ignore:Solution may be inaccurate", "error::torch_ogstv.ConvergenceWarning"
)

reseed()  # for the tables below


@pytest.mark.parametrize("n", [1, 2, 3, 8, 37])
def test_tridiagonal_against_dense_algebra(n, kernels, device):
    bands = [rng.standard_normal(s) for s in [(n - 1,), (3, 1, n), (5, n - 1), (3, 5, n)]]
    bands[1] += 8
    x = F.solve_tridiagonal(*(torch.tensor(band, device=device) for band in bands)).cpu()
    for i, j in np.ndindex(3, 5):
        matrix = np.diag(bands[0], -1) + np.diag(bands[1][i, 0]) + np.diag(bands[2][j], 1)
        assert_allclose(x[i, j], scipy.linalg.solve(matrix, bands[3][i, j]), atol=1e-13)


@pytest.mark.parametrize(
    "lam", [0.02, 0.4, 50.0, 0.4 * uneven(39) * (rng.random(39) < 0.8)], ids=str
)
def test_exact_tv(lam, kernels, device):
    y = blocky(40)
    check(F.tv1d, y, lam, oracles.gstv1d(y, lam, np.ones(1)), device)


@pytest.mark.parametrize(
    ("lam", "weights"),
    [
        (0.3, np.ones(1)),
        (0.1, np.ones(3)),
        (0.2, uneven(4)),
        (0.1 * uneven(29) * (rng.random(29) < 0.8), uneven(2)),
        (0.01, np.ones(40)),
    ],
)
def test_gstv(lam, weights, device):
    y = blocky(30)
    expected = oracles.gstv1d(y, lam, weights)
    check(F.gstv1d, y, lam, expected, device, group_size=len(weights), group_weights=weights)


@pytest.mark.parametrize("boundary", ["zeros", "circular"])
@pytest.mark.parametrize(
    ("shape", "lam", "weights"),
    [
        ((1, 30), 0.15, np.ones(3)),
        ((1, 30), 0.2 * uneven(1, 30), uneven(4)),
        ((1, 30), 0.3 * uneven(1, 30), uneven(1)),
        ((1, 6, 7), 0.1 * uneven(1, 6, 7), uneven(2, 3)),
        ((3, 6, 7), 0.15, np.ones((3, 3))),
        ((3, 6, 7), 0.5 * uneven(3, 1, 1), np.ones((1, 1))),
    ],
)
def test_shrinkage(shape, lam, weights, boundary, device):
    y = blocky(*shape)
    expected = oracles.shrink(y, lam, weights, boundary == "circular")
    options = {"group_size": weights.shape, "group_weights": weights, "boundary": boundary}
    if len(shape) == 2:
        check(F.ogs_shrink1d, y, lam, expected, device, **options)
    else:
        check(F.ogs_shrink2d, y, lam, expected, device, couple_channels=True, **options)


HOLES = uneven(6, 7) * (rng.random((6, 7)) < 0.8)
IMAGE_OPTIONS = {
    "plain": {},
    "isotropic": {"isotropic": True},
    "map": {"lam": uneven(1, 6, 7), "isotropic": True},
    "colour": {"shape": (3, 6, 7), "isotropic": True},
    "colour-lam": {"shape": (2, 6, 7), "lam": uneven(2, 1, 1)},
    "complex": {"complex": True},
    "padded": {"shape": (1, 2, 67)},
    "psf": {"psf": kernel(1, 3, 4)},
    "psf-gain": {"psf": 7 * kernel(1, 2, 2), "bounds": (0.0, 0.1)},
    "psf-large": {"shape": (1, 3, 4), "psf": kernel(1, 4, 7), "lam": 0.3},
    "psf-channels": {"shape": (2, 5, 5), "psf": kernel(2, 3, 2), "lam": uneven(1, 5, 5)},
    "mask": {"mask": 5 * HOLES, "isotropic": True},
    "bounds": {"bounds": (0.1, 0.8)},
    "l1": {"fidelity": "l1", "lam": 4.7, "isotropic": True},
    "l1-complex": {"fidelity": "l1", "lam": 4.7, "complex": True},
    "everything": {
        "fidelity": "l1",
        "psf": kernel(1, 2, 3),
        "mask": HOLES,
        "bounds": (0, 1),
        "lam": 2.3,
        "isotropic": True,
    },
    "axes": {"axis_weights": (0.3, 1.5), "isotropic": True},
    "axes-maps": {"shape": (2, 5, 6), "axis_weights": (uneven(1, 5, 6), uneven(2, 1, 1))},
    "axes-free": {"shape": (1, 3, 4, 4), "axis_weights": (0, 1, 2), "isotropic": True},
    "axes-psf": {
        "axis_weights": (uneven(1, 6, 7), 1),
        "psf": kernel(1, 3, 2),
        "lam": uneven(1, 6, 7),
    },
    "poisson": {"fidelity": "poisson", "lam": 3.0, "isotropic": True},
    "poisson-holes": {"fidelity": "poisson", "lam": 2.0, "mask": HOLES, "isotropic": True},
    "poisson-psf": {"fidelity": "poisson", "psf": kernel(1, 3, 3), "isotropic": True},
    "volume": {"shape": (1, 3, 4, 4)},
    "volume-psf": {"shape": (2, 3, 3, 4), "psf": kernel(1, 2, 1, 3), "isotropic": True},
}


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["free", "circular"])
@pytest.mark.parametrize("groups", [False, True], ids=["tv", "ogstv"])
@pytest.mark.parametrize("name", IMAGE_OPTIONS)
def test_restoration(name, groups, boundary, device):
    reseed(1)
    options = {"isotropic": False, "boundary": boundary, **IMAGE_OPTIONS[name]}
    shape = options.pop("shape", (1, 6, 7))
    y = blocky(*shape) + 1j * blocky(*shape) if options.pop("complex", False) else blocky(*shape)
    if options.get("fidelity") == "poisson":
        y = rng.poisson(5 * np.abs(y)).astype(float)
    if "mask" in options:
        y[:, options["mask"] == 0] = np.nan
    axes, lam = len(shape) - 1, options.pop("lam", 1.0) * (0.03 if groups else 0.1)
    weights = uneven(*(2, 2, 3)[-axes:]) if groups else np.ones((1,) * axes)
    expected = oracles.restore(y, lam, weights, **options)
    if groups:
        options |= {"group_size": weights.shape, "group_weights": weights}
    layer = getattr(F, f"{'ogs' * groups}tv{axes}d")
    check(layer, y, lam, expected, device, couple_channels=True, **options)


OPPONENT_OPTIONS = {
    "plain": {},
    "shared": {"psf": kernel(1, 2, 3), "mask": uneven(4, 5), "isotropic": True},
    "complex": {"complex": True, "isotropic": True},
    "bounds": {"bounds": (0.1, 0.8), "isotropic": True},
    "mosaic": {"mask": uneven(3, 4, 5) * (rng.random((3, 4, 5)) < 0.6), "isotropic": True},
    "psf-axes": {"psf": kernel(3, 2, 2), "axis_weights": (0.5, uneven(3, 1, 1))},
    "l1-complex": {"fidelity": "l1", "complex": True, "isotropic": True, "lam": 5},
}


@pytest.mark.slow
@pytest.mark.parametrize("coupled", [False, True], ids=["apart", "coupled"])
@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize("name", OPPONENT_OPTIONS)
def test_opponent_channels(name, size, coupled, device):
    reseed(2)
    options = {"isotropic": False, "couple_channels": coupled, **OPPONENT_OPTIONS[name]}
    y = blocky(3, 4, 5) + (1j * blocky(3, 4, 5) if options.pop("complex", False) else 0)
    lam = options.pop("lam", 1) * np.array([0.05, 0.15, 0.1])[:, None, None] / size
    expected = oracles.restore(y, lam, np.ones((size, size)), opponent=True, **options)
    check(F.ogstv2d, y, lam, expected, device, group_size=size, opponent=True, **options)


@pytest.mark.slow
def test_tv2d_against_scikit_image(device):
    y = skimage.data.camera()[100:140, 200:245] / 255 + 0.1 * rng.standard_normal((40, 45))
    # After 5,000 steps it is still 4e-4 from its own limit.
    expected = skimage.restoration.denoise_tv_chambolle(y, weight=0.08, eps=0, max_num_iter=15_000)
    assert_allclose(
        F.tv2d(torch.tensor(y, device=device), 0.08, tol=1e-7).cpu(), expected, atol=2e-4
    )


@pytest.mark.parametrize("nonconvexity", [0.0, 0.7, 0.95])
@pytest.mark.parametrize("lam", [0.5, 0.5 * uneven(59)], ids=["number", "map"])
def test_mtvd_meets_its_optimality_condition(lam, nonconvexity, device):
    y, strength = blocky(60), torch.tensor(np.asarray(lam), device=device)
    x = F.mtvd1d(torch.tensor(y, device=device), strength, nonconvexity, tol=1e-12)
    assert F.optimality_residual(F.mtvd1d, x, x.new_tensor(y), strength, nonconvexity) < 1e-9
    assert F.optimality_residual(F.mtvd1d, 0.99 * x, x.new_tensor(y), strength, nonconvexity) > 1e-3

    # Condition (32) of the paper, with CVXPY for the inner TV problem.
    a, found = nonconvexity, x.cpu().numpy()
    nearest, envelope = oracles.gstv1d(found, lam / a, np.ones(1)) if a else (found, 0)
    dual, jumps = np.cumsum(found - y + a * (nearest - found))[:-1] / lam, np.diff(found)
    assert np.abs(dual).max() < 1 + 1e-5
    assert_allclose(dual[jumps != 0], np.sign(jumps[jumps != 0]), atol=1e-5)
    penalty = np.abs(lam * jumps).sum() - a * envelope
    assert_allclose(F.mtvd1d_penalty(x, strength, a).item(), penalty, atol=1e-8)


@pytest.mark.parametrize("boundary", ["free", "circular"])
@pytest.mark.parametrize("size", [4, 5])
@pytest.mark.parametrize("shape", [(16, 16), (17, 19)])
def test_blurred_impulse_returns_to_its_pixel(shape, size, boundary, device):
    impulse, psf = np.zeros(shape), rng.random((size, size)) ** 3
    impulse[7, 9] = 1
    y = torch.tensor(scipy.ndimage.convolve(impulse, psf / psf.sum()), device=device)
    x = F.tv2d(y, 1e-4, psf=y.new_tensor(psf / psf.sum()), boundary=boundary)
    assert_allclose(x.cpu(), impulse, atol=0.05)


def test_explicit_shrinkage_is_the_published_formula(device):
    y, weights, lam = blocky(12), uneven(3), 0.2
    padded, gain = np.pad(y, 2), np.zeros(16)
    for start in range(14):
        norm = np.linalg.norm(weights * padded[start : start + 3])
        gain[start : start + 3] += weights**2 * max(1 / np.sum(weights**2) - lam / norm, 0)
    data = torch.tensor(y, device=device)
    for strength in (lam, torch.full_like(data, lam)):
        x = F.ogs_shrink1d(
            data, strength, group_weights=data.new_tensor(weights), method="explicit"
        )
        assert_allclose(x.cpu(), gain[2:-2] * y, atol=1e-12)
    assert 1e-3 < np.abs(x.cpu().numpy() - oracles.shrink(y[None], lam, weights)[0]).max() < 0.2


def test_reflect_shrinks_the_reflected_signal(device):
    y = blocky(1, 5)
    expected = oracles.shrink(np.pad(y, [(0, 0), (8, 8)], "reflect"), 0.1, np.ones(3))[0][:, 8:-8]
    x = F.ogs_shrink1d(torch.tensor(y, device=device), 0.1, boundary="reflect", tol=1e-10)
    assert_allclose(x.cpu(), expected, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["free", "circular"])
def test_published_steps_stop_short_unless_solved_well(boundary, device):
    y = torch.tensor(blocky(2, 8, 9), device=device)
    lam = y.new_tensor(0.02 * uneven(2, 8, 9))

    def error(**options):
        return (F.ogstv2d(y, lam, boundary=boundary, iters=150, **options) - exact).abs().max()

    exact = F.ogstv2d(y, lam, boundary=boundary, tol=1e-8)
    assert (
        error(shrink="mm", inner_iters=60)
        < 2e-4
        < error(shrink="mm")
        < error(shrink="mm", inner_iters=1)
    )
    assert error() < 2e-4 < error(shrink="explicit") < (y - exact).abs().max() / 3
