"""Every fidelity on signals and under an operator, a background, and a user's own instance."""

import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch import nn
from torch.testing import assert_close

import torch_ogstv as T
import torch_ogstv.functional as F

import oracles
from layers import PSF, rms
from samples import blocky, on_device, rng, uneven

pytestmark = pytest.mark.filterwarnings(
    "ignore:Solution may be inaccurate", "error::torch_ogstv.ConvergenceWarning"
)
slow = pytest.mark.slow

# The layer, the weights of a group, and the order of the differences.
SIGNALS = {"tv1d": (F.tv1d, 1, 1), "gstv1d": (F.gstv1d, 3, 1), "trend1d": (F.trend1d, 1, 2)}
each_signal = pytest.mark.parametrize(("layer", "size", "order"), SIGNALS.values(), ids=SIGNALS)
both_gradients = pytest.mark.parametrize(
    "stop", [{"iters": 4}, pytest.param({"tol": 1e-11}, marks=slow)], ids=str
)


class Quantile(T.Fidelity):
    degree, shift_invariant, smooth = 1, True, False

    def __init__(self, q):
        self.q = q

    def value(self, z, y, weights):
        return weights * torch.maximum(self.q * (y - z), (self.q - 1) * (y - z))

    def prox(self, u, y, weights):
        return y.clamp(u + (self.q - 1) * weights, u + self.q * weights)


class LearnedQuantile(nn.Module, Quantile):
    def __init__(self, q):
        super().__init__()
        self.q = nn.Parameter(torch.tensor(q))


def given(fidelity):
    return Quantile(fidelity) if isinstance(fidelity, float) else fidelity


def counts(*shape):
    return rng.poisson(5 + 10 * np.abs(blocky(*shape))).astype(float)


def assert_gradients(function, *arrays):
    """Against central differences along one direction for each input."""
    inputs = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in arrays]
    seed = torch.randn_like(x := function(*inputs))
    for index, gradient in enumerate(torch.autograd.grad(x, inputs, seed)):
        change = 1e-5 * torch.randn_like(gradient)
        ends = [
            function(*[x + sign * change if k == index else x for k, x in enumerate(inputs)])
            for sign in (1, -1)
        ]
        expected = (seed * (ends[0] - ends[1])).sum() / 2
        assert_close((gradient * change).sum(), expected, rtol=1e-3, atol=1e-9)


# ---- Signals


@each_signal
@pytest.mark.parametrize(
    "fidelity", ["poisson", *(pytest.param(x, marks=slow) for x in ("l1", 0.8))]
)
def test_signals_against_cvxpy(layer, size, order, fidelity, device):
    y, lam = counts(1, 30) + rng.random(30), 0.73 / size
    mask = uneven(30) * (rng.random(30) < 0.85)
    mask[[0, -1]] = 1
    misfit = oracles.misfit_of(fidelity, np.eye(30), y[0], mask)
    expected, _ = oracles.signals(y, lam, np.ones(size), order, misfit=misfit)
    y, weights = on_device((y, mask), device)
    x = layer(y, lam, fidelity=given(fidelity), mask=weights, tol=1e-10, iters=100_000).cpu()
    assert_allclose(x[0, mask > 0], expected[0, mask > 0], rtol=0, atol=1e-5)


@slow
@each_signal
@pytest.mark.parametrize("height", [10, 1e4])
def test_a_default_robust_call_settles_among_many_minimisers(layer, size, order, height):
    """A flat stretch may lie anywhere between its middle values, so the costs are compared."""
    y = np.repeat(5 * rng.random(10), 60) + 0.3 * rng.standard_normal(600)
    y[rng.integers(0, 600, 8)] = height
    lam, misfit = 3.0 / size * order**2, oracles.misfit_of("l1", np.eye(600), y)
    expected, _ = oracles.signals(y[None], lam, np.ones(size), order, misfit=misfit)
    y = torch.tensor(y)
    found = F.solve(layer, y.float(), lam, fidelity="l1")
    assert found.converged
    assert found.steps <= 3240
    costs = [
        F.cost(layer, x, y, lam, fidelity="l1")
        for x in (found.x.double(), torch.tensor(expected[0]))
    ]
    assert costs[0] - costs[1] < 1e-3 * 0.3 * 600


def test_the_units_of_a_robust_signal_do_not_change_its_steps():
    y = torch.tensor(blocky(3, 80))
    small, large = (F.solve(F.gstv1d, k * y, 0.9, fidelity="l1") for k in (2.0**-10, 2.0**10))
    assert torch.equal(small.steps, large.steps)


@each_signal
def test_coupled_signals_against_cvxpy(layer, size, order, device):
    y = blocky(2, 3, 25)
    x = layer(torch.tensor(y, device=device), 0.4, couple_channels=True, tol=1e-11).cpu()
    for found, sample in zip(x, y, strict=True):
        assert_allclose(found, oracles.signals(sample, 0.4, np.ones(size), order)[0], atol=1e-5)


@pytest.mark.parametrize("fidelity", ["l2", "l1"])
@pytest.mark.parametrize("unit", [1, 1e3])
def test_a_trend_on_uneven_times_against_cvxpy(fidelity, unit, device):
    y, times = blocky(1, 40), unit * (0.05 + rng.exponential(size=40)).cumsum()
    misfit = oracles.misfit_of(fidelity, np.eye(40), y[0])
    expected, _ = oracles.signals(y, 0.5 * unit, np.ones(1), 2, times, misfit)
    y, times = on_device((y, times), device)
    x = F.trend1d(y, 0.5 * unit, positions=times, fidelity=fidelity, tol=1e-11)
    assert_allclose(x.cpu(), expected, rtol=0, atol=1e-5)
    if fidelity == "l2":
        assert F.optimality_residual(F.trend1d, x, y, 0.5 * unit, positions=times) < 1e-5 * unit
    assert rms(T.Trend1d(0.5 * unit, positions=times, fidelity=fidelity)(y) - x) < 0.01


@pytest.mark.parametrize("times", [[0, 2, 1, 3], [0, 1, 1, 2], [0, 1, 2]])
def test_times_that_do_not_increase_or_fit_are_refused(times):
    with pytest.raises(ValueError, match="positions"):
        F.trend1d(torch.rand(4), 0.1, positions=torch.tensor(times).float())


@each_signal
@both_gradients
@pytest.mark.parametrize(
    "options", [{"couple_channels": True}, {"fidelity": "poisson"}, {"fidelity": "l1"}], ids=str
)
def test_signals_have_gradients(layer, size, order, options, stop):
    """Without uneven weights, the L1 loss has many minimisers."""
    y, options = counts(1, 2, 12) + rng.random(12), options | {"mask": torch.tensor(uneven(12))}
    assert_gradients(lambda y, lam: layer(y, lam, **options, **stop), y, 0.77 / size)


@both_gradients
def test_times_have_gradients(stop):
    def trend(y, lam, times):
        return F.trend1d(y, lam, positions=times, **stop)

    assert_gradients(trend, blocky(2, 12), 0.3, uneven(12).cumsum())


@pytest.mark.parametrize("layer", [F.tv1d, F.gstv1d])
def test_suggest_lam_serves_coupled_signals(layer):
    segments = (torch.rand(600) < 0.02).cumsum(0)
    clean = torch.randn(1, 8, 600)[..., segments]
    y = clean + 0.3 * torch.randn_like(clean)
    lam = F.suggest_lam(layer, y, couple_channels=True)
    errors = [rms(layer(y, k * lam, couple_channels=True) - clean) for k in (1, 0.25, 0.5, 2, 4)]
    assert errors[0] < 1.15 * min(errors)


@pytest.mark.parametrize(
    ("layer", "name", "value"),
    [
        (F.tv1d, "fidelity", "l1"),
        (F.gstv1d, "fidelity", "poisson"),
        (F.trend1d, "couple_channels", True),
        (F.trend1d, "positions", torch.arange(50.0) ** 2),
    ],
)
def test_what_has_no_rule_is_refused_by_name(layer, name, value):
    with pytest.raises(ValueError, match=name):
        F.suggest_lam(layer, torch.rand(1, 2, 50), **{name: value})


# ---- Under an operator


def emission(rows=50):
    matrix = rng.random((rows, 30)) * (rng.random((rows, 30)) < 0.2)
    background = 2 * uneven(rows)
    return matrix, rng.poisson(matrix @ counts(30) + background).astype(float), background


def maps_of(matrix):
    return {
        "operator": lambda x: matrix @ x.flatten(),
        "adjoint": lambda y: (y @ matrix).view(5, 6),
    }


@pytest.mark.parametrize("fidelity", ["poisson", "l2", pytest.param("l1", marks=slow)])
def test_weights_under_an_operator_against_cvxpy(fidelity, device):
    (matrix, y, background), mask = emission(), uneven(50) * (rng.random(50) < 0.9)
    options = {"background": background} if fidelity == "poisson" else {}
    misfit = oracles.misfit_of(fidelity, matrix, y, mask, **options)
    expected, _ = oracles.restore(
        np.ones((1, 5, 6)), 0.2, np.ones((1, 1)), True, bounds=(0, 99), misfit=misfit
    )
    matrix, y, mask, *others = on_device((matrix, y, mask, *options.values()), device)
    options = dict(zip(options, others, strict=True))
    options |= {"fidelity": fidelity, "mask": mask, "bounds": (0, 99), **maps_of(matrix)}
    found = F.solve(F.tv2d, y.masked_fill(mask == 0, torch.nan), 0.2, tol=1e-9, **options)
    assert_allclose(found.x.cpu(), expected[0], rtol=0, atol=1e-4)
    default = F.solve(F.tv2d, y.float(), 0.2, **options | maps_of(matrix.float()))
    assert default.converged
    assert rms(default.x - found.x) < 0.01 * found.x.std()


@both_gradients
def test_counts_under_an_operator_have_gradients(stop):
    def reconstruct(matrix, y, background, lam):
        options = {"fidelity": "poisson", "background": background, **maps_of(matrix)}
        return F.solve(F.tv2d, y, lam, **options, **stop).x

    matrix, y, background = emission()
    assert_gradients(reconstruct, matrix, y + 1, background, 0.1)


def test_the_cost_takes_the_operator():
    matrix, y, background = map(torch.tensor, emission())
    options = {"fidelity": "poisson", "background": background, "bounds": (0, 99)}
    maps = maps_of(matrix)
    x = F.solve(F.tv2d, y, 0.2, iters=30, **options, **maps).x
    z = matrix @ x.flatten() + background
    expected = (z - y * z.log()).sum() + F.tv2d_penalty(x, 0.2)
    assert_close(F.cost(F.tv2d, x, y, 0.2, operator=maps["operator"], **options), expected)
    assert_close(F.cost_history(F.tv2d, y, 0.2, iters=30, **options, **maps)[-1], expected)


# ---- A background without an operator


@pytest.mark.parametrize("psf", [None, PSF], ids=["plain", "blurred"])
def test_a_background_is_added_to_the_model(psf):
    y, background = torch.tensor(counts(5, 6)), torch.tensor(3 * uneven(5, 6))
    options = {"fidelity": "poisson", "boundary": "circular", "tol": 1e-10}
    kernel = torch.ones(1, 1) if psf is None else psf
    matrix = oracles.blur_matrix(kernel.double().numpy(), (5, 6))
    misfit = oracles.misfit_of(
        "poisson", matrix, y.flatten().numpy(), 1, background.numpy().ravel()
    )
    expected, _ = oracles.restore(
        y[None].numpy(), 0.2, np.ones((1, 1)), True, boundary="circular", misfit=misfit
    )
    assert_allclose(
        F.tv2d(y, 0.2, psf=psf, background=background, **options), expected[0], atol=1e-5
    )
    layer = T.TV2d(0.2, psf=psf, background=background, **options).double()
    assert_allclose(layer(y), expected[0], atol=1e-5)


# ---- An instance


def test_a_quantile_of_an_image_against_cvxpy():
    y = blocky(1, 6, 7)
    misfit = oracles.misfit_of(0.8, np.eye(42), y.ravel())
    expected, _ = oracles.restore(y, 0.37, np.ones((1, 1)), True, misfit=misfit)
    assert_allclose(
        F.tv2d(torch.tensor(y), 0.37, fidelity=Quantile(0.8), tol=1e-11), expected, atol=1e-5
    )


@both_gradients
@pytest.mark.parametrize("layer", [F.gstv1d, F.ogstv2d])
def test_what_an_instance_holds_gets_its_gradient(layer, stop):
    assert_gradients(lambda y, q: layer(y, 0.09, fidelity=Quantile(q), **stop), blocky(4, 9), 0.7)


@pytest.mark.parametrize("module", [T.GSTV1d, T.OGSTV2d])
def test_a_module_holds_an_instance_and_its_parameters(module):
    layer, y = module(0.1, fidelity=LearnedQuantile(0.7), iters=5), torch.rand(2, 1, 6, 9)
    (q,) = layer.parameters()
    assert torch.autograd.grad(layer(y).sum(), q)[0] > 0
    assert_close(pickle.loads(pickle.dumps(layer))(y), layer(y))
    assert_close(layer(y), module(0.1, fidelity=Quantile(0.7), iters=5)(y))


@slow
@pytest.mark.traces
@pytest.mark.parametrize("iters", [1, None])
@pytest.mark.parametrize("module", [T.GSTV1d, T.OGSTV2d])
def test_an_instance_under_compile(module, iters):
    torch.compiler.reset()
    layer, y = module(0.1, fidelity=LearnedQuantile(0.7), iters=iters), torch.rand(2, 1, 6, 9)
    found, expected = torch.compile(layer, backend="aot_eager")(y), layer(y)
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(x.sum(), layer.fidelity.q) for x in (found, expected)))
