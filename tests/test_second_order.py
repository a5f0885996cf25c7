"""Trend filtering and total generalised variation."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_ogstv.functional as F

import oracles
from layers import rms
from samples import blocky, check, kernel, reseed, rng, uneven

pytestmark = pytest.mark.filterwarnings(
    "ignore:Solution may be inaccurate", "error::torch_ogstv.ConvergenceWarning"
)

reseed()  # for the tables below


@pytest.mark.slow
@pytest.mark.parametrize("masked", [False, True], ids=["whole", "gaps"])
@pytest.mark.parametrize("mapped", [False, True], ids=["number", "map"])
@pytest.mark.parametrize("strength", [0.02, 1.0, 30.0, 1e4])
def test_trend_against_cvxpy(strength, mapped, masked, device):
    y = blocky(80) + np.sin(np.arange(80) / 9)
    lam = strength * (uneven(78) * (rng.random(78) < 0.9) if mapped else 1)
    mask = uneven(80) * (rng.random(80) < 0.8) if masked else np.ones(80)
    mask[-4:] *= not masked
    options = {"mask": mask} if masked else {}
    check(F.trend1d, y, lam, oracles.trend1d(y, lam, mask), device, where=mask > 0, **options)


@pytest.mark.parametrize("lam", [1.0, 100.0, 1e4, 1e30])
def test_trend_defaults_on_a_long_steep_signal(lam):
    t = np.linspace(0, 1, 3000)
    y = 1000 + 50 * t + np.sin(9 * t) + 0.1 * rng.standard_normal(3000)
    line = np.polyval(np.polyfit(t, y, 1), t)
    expected = line if lam > 1e10 else line + oracles.trend1d(y - line, lam)[0]
    assert rms(F.trend1d(torch.tensor(y).float(), lam) - torch.tensor(expected)) < 0.05 * 0.1


def test_a_trend_runs_straight_on_through_padding():
    y = torch.tensor([torch.nan, 1.0, 2, 3, torch.nan, torch.nan])
    assert_close(F.trend1d(y, 0.5, mask=y.isfinite()), torch.arange(6.0))


TGV_OPTIONS = {
    "plain": {},
    "ratio": {"ratio": 0.6},
    "map": {"lam": uneven(1, 6, 7)},
    "colour": {"shape": (2, 5, 6)},
    "complex": {"complex": True},
    "padded": {"shape": (1, 3, 67)},
    "psf": {"psf": kernel(1, 2, 3), "lam": 0.5},
    "mask": {"mask": 3 * uneven(6, 7) * (rng.random((6, 7)) < 0.85)},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TGV_OPTIONS)
def test_tgv_against_cvxpy(name, device):
    reseed(1)
    options = {"ratio": 2.0, **TGV_OPTIONS[name]}
    shape = options.pop("shape", (1, 6, 7))
    y = blocky(*shape) + (1j * blocky(*shape) if options.pop("complex", False) else 0)
    y = y + 0.1 * np.arange(shape[1])[:, None] ** 2
    lam = 0.1 * options.pop("lam", 1.0)
    expected = oracles.restore(y, lam, None, True, **options)
    check(F.tgv2d, y, lam, expected, device, couple_channels=True, **options)


@pytest.mark.slow
def test_a_plane_costs_nothing_and_passes_through(device):
    """Rounded to float32, it would be no plane, and would cost 3e-4."""
    i, j = torch.meshgrid(torch.arange(20).double(), torch.arange(70).double(), indexing="ij")
    plane = (3 + 0.5 * i - 0.2 * j).to(device, torch.float64)
    assert F.cost(F.tgv2d, plane, plane, 1.0) < 1e-5
    noise = 0.1 * torch.randn_like(plane)
    assert rms(F.tgv2d(plane + noise, 0.1) - plane - F.tgv2d(noise, 0.1)) < 0.05 * 0.1
