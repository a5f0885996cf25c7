"""A fidelity is one class, as ``docs/architecture.md`` says."""

import numpy as np
import pytest
import torch
from torch.nn.functional import huber_loss
from torch.testing import assert_close

import torch_ogstv as T
import torch_ogstv.functional as F
from torch_ogstv._terms.fidelities import FIDELITIES

import oracles
from layers import rms
from samples import blocky, check, kernel, reseed, rng, uneven

pytestmark = pytest.mark.filterwarnings(
    "ignore:Solution may be inaccurate", "error::torch_ogstv.ConvergenceWarning"
)

reseed()  # for the table below

OPTIONS = {
    "plain": {},
    "mask": {"mask": 5 * uneven(6, 7) * (rng.random((6, 7)) < 0.8)},
    "psf": {"psf": 3 * kernel(1, 2, 3), "bounds": (0, 70)},
    "circular": {"psf": kernel(1, 3, 3), "boundary": "circular"},
}


@pytest.fixture(autouse=True, params=[False, True], ids=["by default", "shift-invariant"])
def _huber(request):
    class Huber(T.Fidelity, name="huber"):
        delta, shift_invariant = 0.5, request.param

        def value(self, z, y, weights):
            return weights * huber_loss(z, y, reduction="none", delta=self.delta)

        def prox(self, u, y, weights):
            return u - weights * ((u - y) / (1 + weights)).clamp(-self.delta, self.delta)

    yield
    del FIDELITIES["huber"]


def with_impulses(*shape):
    return blocky(*shape) + 4 * (rng.random(shape) < 0.1)


@pytest.mark.parametrize("scale", [1, pytest.param(4, marks=pytest.mark.slow)])
@pytest.mark.parametrize("size", [1, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", OPTIONS)
def test_huber_against_cvxpy(name, size, scale, device):
    y, lam = scale * (2 + with_impulses(1, 6, 7)), 0.3 / size**2
    options = {"isotropic": True, "fidelity": "huber", **OPTIONS[name]}
    expected = oracles.restore(y, lam, np.ones((size, size)), **options)
    check(F.ogstv2d, y, lam, expected, device, group_size=size, **options)


def test_huber_is_not_l2_and_a_default_call_finds_it():
    y = with_impulses(1, 12, 13)
    expected, _ = oracles.restore(y, 0.4, np.ones((1, 1)), True, fidelity="huber")
    y, expected = torch.tensor(y).float(), torch.tensor(expected).float()
    assert rms(T.TV2d(0.4, fidelity="huber")(y) - expected) < 0.05 * 0.15
    assert rms(F.tv2d(y, 0.4) - expected) > 0.15


@pytest.mark.slow
def test_huber_has_gradients_and_a_state():
    y = torch.tensor(with_impulses(3, 4, 5), requires_grad=True)
    lam = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    options = {"fidelity": "huber", "opponent": True}
    for stop in ({"iters": 4}, {"tol": 1e-11}):
        assert torch.autograd.gradcheck(
            lambda y, lam, stop=stop: F.tv2d(y, lam, **options, **stop), (y, lam), fast_mode=True
        )
    first = F.solve(F.tv2d, y, lam, iters=2, **options)
    second = F.solve(F.tv2d, y, lam, iters=3, start=first, **options)
    assert_close(second.x, F.tv2d(y, lam, iters=5, **options))


def test_what_huber_does_not_state_is_refused():
    y = torch.rand(8, 8)
    with pytest.raises(ValueError, match="fidelity is 'huber'"):
        F.suggest_lam(F.tv2d, y, fidelity="huber")
    with pytest.raises(TypeError, match="fidelity is 'huber'"):
        F.tv2d(y + 0j, 0.1, fidelity="huber")
    with pytest.raises(ValueError, match="nonconvexity"):
        F.tv2d(y, 0.1, fidelity="huber", nonconvexity=0.3)
