"""Complex signals, whose differences count by their modulus."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_ogstv as T
import torch_ogstv.functional as F
from benchmarks.degrade import blocks, trends

import oracles
from layers import DENOISERS, LAYERS, each, rms
from samples import blocky, check, reseed, rng, uneven

pytestmark = pytest.mark.filterwarnings(
    "ignore:Solution may be inaccurate", "error::torch_ogstv.ConvergenceWarning"
)
SIGNALS = {name: layer for name, layer in LAYERS.items() if "1d" in name and "shrink" not in name}
PHASE = 0.6 + 0.8j


def data(layer, *batch):
    return torch.complex(layer.data(*batch), layer.data(*batch))


@pytest.mark.parametrize("masked", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("layer", "weights", "order"),
    [(F.tv1d, [1], 1), (F.gstv1d, [0.5, 1, 0.8], 1), (F.gstv1d, [0.5], 1), (F.trend1d, [1], 2)],
)
def test_the_minimiser_is_cvxpys(layer, weights, order, masked, device):
    reseed()
    y, lam, weights = (
        blocky(30) + 1j * blocky(30),
        0.3 * uneven(30 - order),
        np.array(weights, float),
    )
    options = {"group_size": len(weights), "group_weights": weights} if layer is F.gstv1d else {}
    mask = uneven(30) * (rng.random(30) < 0.8) if masked else None
    expected = oracles.complex_signal(y, lam, weights, order, mask)
    if masked:
        y, options = np.where(mask > 0, y, np.nan), options | {"mask": mask}
    check(layer, y, lam, expected, device, where=... if mask is None else mask > 0, **options)


@each(SIGNALS)
def test_a_real_signal_at_any_phase_and_offset_gives_the_real_result(layer):
    y = layer.data(2)
    seen = layer.options.get("mask", torch.ones(11)) > 0
    found = (layer(PHASE * y + 3j) - 3j) / PHASE
    assert rms((found - layer(y)).abs()[:, seen]) < 0.05 * 0.2


@pytest.mark.slow
@each(SIGNALS)
def test_the_residual_vanishes_at_the_minimiser_alone(layer):
    y = data(layer, 2)
    x = layer(y, tol=1e-10)
    residuals = [
        F.optimality_residual(layer.function, z, y, layer.lam, **layer.options) for z in (x, y)
    ]
    assert residuals[0].max() < 1e-6
    assert residuals[1].min() > 1e-2


@pytest.mark.parametrize(
    "stop", [{"iters": 4}, pytest.param({"tol": 1e-11}, marks=pytest.mark.slow)], ids=str
)
@each(SIGNALS, "tv1d", "gstv1d", "mtvd1d", "trend1d")
def test_gradients(layer, stop):
    y, lam = data(layer), layer.lam * (0.5 + torch.rand(11 - layer.order).double())
    inputs = [x.requires_grad_() for x in (y, lam, 0.5 + torch.rand(11).double())]
    assert torch.autograd.gradcheck(
        lambda y, lam, mask: layer(y, lam, mask=mask, **stop), inputs, fast_mode=True
    )


@each(SIGNALS)
def test_stages_batches_vmap_and_dim(layer):
    y = data(layer, 3)
    x = layer(y, iters=7)
    assert_close(layer.solve(y, iters=4, start=layer.solve(y, iters=3)).x, x)
    assert_close(layer(y[1], iters=7), x[1])
    assert_close(torch.func.vmap(lambda y: layer(y, iters=7))(y), x)
    assert_close(layer.build(iters=7, dim=0)(y.T), x.T)
    assert layer(y.cfloat(), iters=7).dtype == torch.complex64
    assert layer(y[:0]).shape == (0, 11)


@each(DENOISERS, "tv1d", "gstv1d", "mtvd1d", "trend1d")
def test_short_signals_and_a_lam_of_zero(layer):
    y = data(layer, 2)
    assert torch.equal(layer(y, 0.0), y)
    for n in (1, 2, 3):
        assert_close(layer(y[:, :n]).sum(1), y[:, :n].sum(1))


@pytest.mark.parametrize(
    "loss", [T.TV1dLoss(), T.GSTV1dLoss(), T.MTVD1dLoss(), T.TV1dLoss(smoothing=0.1)]
)
def test_losses(loss):
    x = torch.randn(2, 20).double()
    assert_close(loss(PHASE * x), loss(x))
    flat = torch.full((5,), PHASE, requires_grad=True)
    loss(flat).backward()
    assert not flat.grad.any()


@pytest.mark.slow
@pytest.mark.parametrize("layer", [F.tv1d, F.gstv1d, F.trend1d])
def test_the_rules_are_near_the_best_lam(layer):
    """The fitted one is as near as it is on real data: on long flat stretches, not very."""
    parts = (
        trends(2, 600) if layer is F.trend1d else torch.stack([blocks(600), blocks(600).flip(0)])
    )
    clean = torch.complex(*parts / parts.std())
    y = clean + 0.2 * torch.complex(torch.randn(600), torch.randn(600))

    def excess(choose, y, clean, **options):
        lam = choose(layer, y, **options)
        factors = 2 ** torch.arange(-3, 3.1, 0.5)[:, None]
        errors = (layer(y.expand(13, -1), factors * lam, iters=400) - clean).abs().square().mean(1)
        return (errors[6] / errors.min()).sqrt()

    assert excess(F.suggest_lam, y, clean) < 1.1 * excess(F.suggest_lam, y.real, clean.real)
    assert excess(F.sure_lam, y, clean, iters=100) < 1.12
