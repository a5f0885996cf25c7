"""Defaults on data that is unlike a photograph. `benchmarks.unphotographic` has the whole table."""

import warnings

import numpy as np
import pytest
import scipy.ndimage
import torch
from torch.testing import assert_close

import torch_ogstv
import torch_ogstv.functional as F
from benchmarks import long_signals
from benchmarks import unphotographic as table
from benchmarks.unphotographic import cartoon

import oracles
from layers import DENOISERS, LAYERS, each, known_fault, rms

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings(
        "ignore:Solution may be inaccurate", "error::torch_ogstv.ConvergenceWarning"
    ),
]

# Every layer and every input, in a third of their pairs.
SLICE = [
    pytest.param(layer, make, id=f"{name}-{kind}".replace("`", ""))
    for row, (name, layer) in enumerate(table.LAYERS.items())
    for column, (kind, make) in enumerate(table.INPUTS.items())
    if table.applies(layer, make) and (row + column) % 3 == 0
]
# An offset changes these problems: they shrink toward zero, have bounds, or count photons.
WITH_AN_ORIGIN = ("shrink", "impulse", "bounds", "poisson")


def minimiser(y, lam, size=1, **options):
    options = {k: v.double().numpy() if torch.is_tensor(v) else v for k, v in options.items()}
    weights = np.ones((size, size))
    x, _ = oracles.restore(y.double().numpy()[None], lam, weights, size == 1, **options)
    return torch.tensor(x[0])


@pytest.mark.parametrize(("layer", "make"), SLICE)
def test_slice_of_the_table(layer, make, request):
    if layer.function is F.trend1d and make is table.bilevel:
        request.applymarker(known_fault("at these ties, the gradient for y is one-sided: 17% off"))
    found = table.examine(layer, make)
    assert not found.warned
    assert found.distance < 0.05
    assert found.gain <= (1.001 if layer.is_prox else 2)
    if layer.is_prox and table.problem(layer, make, seed=0)[0].mask is None:
        assert found.y_error <= 0.1
    assert found.lam_error <= 0.05


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("`trend1d`, 15,000σ", "a broken line"),
        ("`trend1d`, 100σ", "half seen"),
        ("`gstv1d`, 10σ", "half seen"),
        ("`mtvd1d`, 30σ", "a steep drift"),
    ],
)
def test_long_signals(name, kind):
    found = table.examine(long_signals.LAYERS[name], long_signals.INPUTS[kind], for_y=False)
    assert not found.warned
    assert found.distance < 0.05
    assert found.lam_error <= 0.05


def test_the_best_lam_of_a_long_trend_can_be_learned():
    """Near the best lam, the derivative is a small difference of large terms."""
    t = np.arange(100_000) / 100_000
    clean = torch.tensor(np.interp(t, [0, 0.2, 0.45, 0.6, 0.85, 1], [0, 2, 1, 3, 2.5, 4]))
    y = (clean + 0.1 * torch.randn(100_000)).float()
    lam = torch.tensor(1600.0, requires_grad=True)
    (F.trend1d(y, lam) - clean).square().sum().backward()
    up, down = ((F.trend1d(y.double(), at, tol=1e-9) - clean).square().sum() for at in (1616, 1584))
    assert lam.grad.item() == pytest.approx((up - down).item() / 32, rel=0.1)


@pytest.mark.parametrize("kind", table.INPUTS)
def test_defaults_against_cvxpy(kind):
    (y, sigma, mask), lam = table.problem(table.LAYERS["`tv2d`"], table.INPUTS[kind], seed=1)
    level = float(y.nanmedian())
    expected = minimiser(y - level, lam, mask=mask) + level
    assert rms(F.tv2d(y, lam, mask=mask) - expected) < 0.05 * sigma


def hot(height):
    y = cartoon((20, 21)) + 0.05 * torch.randn(20, 21)
    y[5, 7] = height
    return y


@pytest.mark.parametrize("stop", [{}, {"iters": 50}, {"tol": 1e-3}], ids=str)
@pytest.mark.parametrize("function", [F.tv2d, F.ogstv2d, F.gstv1d, F.ogs_shrink2d, F.mtvd1d])
def test_the_height_of_a_hot_pixel_does_not_matter(function, stop):
    y = hot(100.0)
    expected = function(y.double(), 0.02, iters=600)
    # Without a promise of accuracy, float32 is kept, and its FFT spreads the rounding of the pixel.
    y[5, 7] = 1e4 if "iters" in stop else 1e7
    error = function(y, 0.02, **stop) - expected
    error[5, 7] = 0
    assert rms(error) < 0.05 * 0.05


@pytest.mark.parametrize("stop", [{}, {"iters": 250}, {"tol": 1e-4}], ids=str)
def test_l1_removes_a_hot_pixel_and_denoises_the_rest(stop):
    y = hot(1e4)
    expected = minimiser(y.clamp(max=10), 0.2, 3, fidelity="l1")
    assert rms(F.ogstv2d(y, 0.2, fidelity="l1", **stop) - expected) < 0.05 * 0.05


@pytest.mark.parametrize("stop", [{}, {"iters": 30}, {"tol": 1e-4}], ids=str)
@each(LAYERS, *(name for name in LAYERS if not any(word in name for word in WITH_AN_ORIGIN)))
def test_an_offset_only_shifts_the_result(layer, stop):
    y = layer.data(2)
    gain = layer.options["psf"].double().sum() if "psf" in layer.options else 1
    assert_close(layer(y + 1e8 * gain, **stop) - 1e8, layer(y, **stop), rtol=0, atol=1e-4)


def test_an_offset_with_a_mask():
    y, mask = hot(0.5).double(), torch.rand(20, 21) > 0.4
    x = F.tv2d(y + 1e8, 0.05, mask=mask) - 1e8
    assert rms(x - minimiser(y, 0.05, mask=mask)) < 0.05 * 0.05


def test_a_star_field_deblurs():
    scene = torch.full((20, 20), 100.0)
    scene[torch.randint(3, 17, (4,)), torch.randint(3, 17, (4,))] += torch.logspace(2, 4.5, 4)
    taps = torch.exp(-(torch.arange(-2, 3) ** 2) / 2.9)
    psf = torch.outer(taps, taps) / taps.sum() ** 2
    y = torch.tensor(scipy.ndimage.convolve(scene, psf)) + 5 * torch.randn(20, 20)
    assert rms(F.tv2d(y, 0.5, psf=psf) - minimiser(y, 0.5, psf=psf[None])) < 0.05 * 5


@pytest.mark.parametrize("function", [F.tv2d, F.ogstv2d])
def test_a_strong_lam_gives_the_mean(function):
    y = cartoon((128, 128)) + 0.1 * torch.randn(128, 128)
    assert rms(function(y, 1000.0) - y.mean()) < 0.05 * 0.1


def test_a_result_that_has_just_gone_flat_has_no_gradient_for_lam():
    assert table.examine(table.LAYERS["`ogstv2d`, strong"], table.bilevel).lam_error < 0.05


def test_a_wide_hole_fills():
    y, mask = cartoon((40, 40)) + 0.01 * torch.randn(40, 40), torch.ones(40, 40)
    mask[4:36, 6:37] = 0
    assert rms(F.tv2d(y, 0.005, mask=mask) - minimiser(y, 0.005, mask=mask)) < 0.05 * 0.01


@each(DENOISERS, "gstv1d", "shrink2d", "tv2d", "ogstv2d")
def test_ordinary_data_takes_the_usual_steps(layer):
    y = cartoon((1, 48, 48)).flatten(1) if len(layer.space) == 1 else cartoon((1, 48, 48))
    y = y + 0.1 * torch.randn(y.shape)
    usual = {F.tv2d: 60, F.ogstv2d: 50}.get(layer.function, 40)
    assert_close(layer(y, layer.lam / 2), layer(y, layer.lam / 2, iters=usual))


def test_only_the_samples_that_need_them_take_more_steps():
    y = cartoon((3, 48, 48)) + 0.05 * torch.randn(3, 48, 48)
    lam = torch.tensor([0.01, 10.0, 1.0]).view(3, 1, 1).requires_grad_()
    x = F.ogstv2d(y, lam)
    alone = torch.stack([F.ogstv2d(y[i], lam[i]) for i in range(3)])
    assert_close(x, alone)
    assert_close(*(torch.autograd.grad(z.square().sum(), lam)[0] for z in (x, alone)))


def test_the_gradient_stays_small_through_wide_sweeps_of_rho():
    y = 1e3 * (cartoon((12, 60)) > 0.4) + 0.05 * torch.randn(12, 60)
    x = F.ogstv2d(y.requires_grad_(), 0.6, fidelity="l1")
    assert rms(torch.autograd.grad(x, y, torch.randn_like(y))[0]) < 2


def test_a_call_that_cannot_converge_warns(monkeypatch):
    monkeypatch.setattr("torch_ogstv._problems.plan.MOST_STEPS", 400)
    y = cartoon((2, 200, 200)) + 0.01 * torch.randn(2, 200, 200)
    lam = torch.tensor([0.002, 100.0]).view(2, 1, 1)
    with pytest.warns(torch_ogstv.ConvergenceWarning, match="1 of 2 samples.*pass tol=") as caught:
        F.tv2d(y, lam)
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        F.tv2d(y, lam, iters=300)
