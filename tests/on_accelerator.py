"""Every public entry on a stand-in GPU. `test_devices.py` runs this file in a child process."""

import inspect
import os

import numpy as np
import pytest
import tifffile
import torch
from torch.testing import assert_close

import torch_ogstv as T
import torch_ogstv.functional as F
from benchmarks import unphotographic as table
from benchmarks.unphotographic import cartoon
from torch_ogstv._terms.bundles import map_tensors
from torch_ogstv.models import OGSNet

from accelerator import GPU, accelerator
from layers import DENOISERS, LAYERS, PSF, each, rms

RULES = {"plain": {}, "mps, by default": {"mps": True, "default": True}}
LOSSES = [getattr(T, name) for name in T.__all__ if name.endswith("Loss")]


@pytest.fixture(params=RULES)
def rules(request):
    return RULES[request.param]


@pytest.fixture(autouse=True)
def _short_searches(monkeypatch):
    """The stand-in is slow, and these would take thousands of steps."""
    monkeypatch.setattr("torch_ogstv._estimation.sure._MOST_PROBES", 1)
    monkeypatch.setattr("torch_ogstv._solvers.loop._LONGEST_APPROACH", 20)


def value_and_gradients(call, *inputs):
    inputs = [x.detach().requires_grad_() for x in inputs]
    x = call(*inputs)
    if not x.requires_grad:
        return (x.cpu(),)
    gradients = torch.autograd.grad(x.square().sum(), inputs, materialize_grads=True)
    return map_tensors(lambda x: x.detach().cpu(), (x, *gradients))


def assert_as_on_cpu(call, *inputs, rules, tolerance=1e-3):
    """Relative to the RMS of each result."""
    expected = value_and_gradients(call, *inputs)
    with accelerator(**rules):
        found = value_and_gradients(call, *(x.to(GPU) for x in inputs))
    for a, b in zip(found, expected, strict=True):
        assert a.dtype == b.dtype
        assert rms(a - b) <= tolerance * rms(b) + 1e-6


def photograph(channels=1, size=(70, 75)):
    return cartoon((channels, *size)) + 0.05 * torch.randn(channels, *size)


@each(LAYERS)
def test_steps(layer, rules):
    y, lam = layer.data(2, dtype=torch.float32), torch.tensor(layer.lam)
    assert_as_on_cpu(lambda y, lam: layer(y, lam, iters=3), y, lam, rules=rules)


@each(LAYERS)
def test_steps_read_nothing_back(layer):
    y = layer.data(2, dtype=torch.float32)
    with accelerator() as device:
        y, options = y.to(GPU).requires_grad_(), layer.held(GPU)
        first = F.solve(layer.function, y, layer.lam, iters=2, **options)
        second = F.solve(layer.function, y, layer.lam, iters=2, start=first, **options)
        (second.x + layer.function(y, layer.lam, iters=2, **options)).sum().backward()
    assert device.reads == 0


def test_steps_through_an_operator_read_nothing_back():
    y = torch.rand(2, 6, 7)
    with accelerator() as device:
        y = y.to(GPU).requires_grad_()
        options = {"operator": y.mul, "adjoint": y.mul, "iters": 2}
        first = F.solve(F.ogstv2d, y, 0.02, **options)
        F.solve(F.ogstv2d, y, 0.02, start=first, **options).x.sum().backward()
    assert device.reads == 0


@each(DENOISERS, "tv1d", "gstv1d", "mtvd1d", "trend1d", "shrink2d", "tv2d", "ogstv2d")
def test_an_easy_problem_reads_one_flag_back(layer):
    y = cartoon((1, 48, 48))
    y = y + 0.1 * torch.randn(y.shape)
    y = y[:, 20] if len(layer.space) == 1 else y
    for call in (layer, lambda *args: layer.solve(*args).x):
        with accelerator() as device:
            call(y.to(GPU).requires_grad_(), layer.lam / 2).sum().backward()
        assert device.reads <= 1


@pytest.mark.filterwarnings("ignore::torch_ogstv.ConvergenceWarning")
@each(LAYERS)
def test_implicit_gradients(layer):
    """The stand-in is slow, so the steps are capped."""

    def call(y, lam):
        return layer(y, lam, tol=1e-3, iters=12)

    y, lam = layer.data(2, dtype=torch.float32), torch.tensor(layer.lam)
    assert_as_on_cpu(call, y, lam, rules=RULES["mps, by default"], tolerance=1e-2)


def test_a_strong_lam_goes_on_to_the_minimiser(rules):
    """All rows are equal, so the exact 1-D layer gives it."""
    row = photograph(size=(1, 96))[0, 0]
    with accelerator(**rules):
        solution = F.solve(F.ogstv2d, row.to(GPU).expand(4, 96), 5.0, 1, rho=1.0)
        x, steps, converged = (
            part.cpu() for part in (solution.x, solution.steps, solution.converged)
        )
    assert rms(x - F.tv1d(row.double(), 5.0)) < 0.05 * 0.05
    assert steps > 50
    assert converged


@pytest.mark.parametrize("stop", [{}, {"tol": 1e-3}], ids=str)
def test_extreme_outliers_are_computed_in_float64(stop, rules):
    y = photograph(size=(20, 21))
    y[0, 5, 7] = 1e7
    with accelerator(**rules):
        on_device = y.to(GPU).requires_grad_()
        solution = F.solve(F.ogstv2d, on_device, 0.02, **stop)
        x = F.solve(F.ogstv2d, on_device, 0.02, start=solution, **stop).x
        assert (x.device, x.dtype) == (GPU, torch.float32)
        x.sum().backward()
        x, gradient = x.detach().cpu(), on_device.grad.cpu()
    error = x - F.ogstv2d(y.double(), 0.02, iters=600)
    error[0, 5, 7] = 0
    assert rms(error) < 0.05 * 0.05
    assert_close(gradient, torch.ones_like(y), rtol=0, atol=1e-3)


CELLS = [
    pytest.param(layer, make, id=f"{name}-{kind}".replace("`", ""))
    for name, layer in table.LAYERS.items()
    for kind, make in table.INPUTS.items()
    if table.applies(layer, make)
]


@pytest.mark.parametrize(("layer", "make"), CELLS[:: int(os.environ.get("EVERY_NTH_CELL", 9))])
def test_inputs_unlike_a_photograph(layer, make):
    (y, sigma, mask), lam = table.problem(layer, make, seed=0)
    options = layer.options | ({} if mask is None else {"mask": mask})
    expected = layer.function(y, lam, **options)
    with accelerator(mps=True):
        moved = {name: map_tensors(lambda x: x.to(GPU), value) for name, value in options.items()}
        x = layer.function(y.to(GPU), lam, **moved).cpu()
    assert rms(x - expected) < 0.01 * sigma


@each(LAYERS)
def test_modules(layer, rules):
    y = layer.data(2, dtype=torch.float32)
    on_cpu = layer.build(iters=2)
    older = {name: x.double() for name, x in on_cpu.state_dict().items()}
    with accelerator(**rules):
        module = layer.module(1.0, iters=2, **layer.held(GPU))
        module = module if rules.get("default") else module.to(GPU)
        for state in (older, {name: x.to(GPU) for name, x in on_cpu.state_dict().items()}):
            module.lam = 1.0
            module.load_state_dict(state)
            assert_close(module(y.to(GPU)).cpu(), on_cpu(y), rtol=1e-4, atol=1e-4)
        module.reset_parameters()
        learner = layer.build(iters=2, learn=("lam",)).to(GPU)
        learner(y.to(GPU)).square().sum().backward()
        assert learner.raw_lam.grad.device == GPU


@pytest.mark.parametrize("loss", LOSSES)
def test_losses_and_their_penalties(loss, rules):
    choices = [{}]
    if "nonconvexity" in inspect.signature(loss).parameters:
        choices.append({"nonconvexity": 0.3})
    for options in choices:
        x = torch.randn(3, 4, 5)
        assert_as_on_cpu(lambda x: loss(**options).to(x.device)(x), x, rules=rules)  # noqa: B023


def filled_in(y, seen):
    return OGSNet.pretrained("grey").to(y.device).restore(y[:1, None], mask=seen, sigma=0)


ENTRIES = {
    "cost": lambda y: F.cost(F.tgv2d, y[:, :8, :9] / 2, y[:, :8, :9], 0.1),
    "cost_history": lambda y: F.cost_history(F.tv2d, y, 0.1, psf=PSF.to(y.device), iters=2),
    "optimality_residual": lambda y: sum(
        F.optimality_residual(layer, y / 2, y, 0.1) for layer in (F.tv1d, F.gstv1d, F.trend1d)
    ),
    "solve": lambda y: F.solve(F.tv2d, y, 0.1, start=y, iters=2).x,
    "solve_tridiagonal": lambda y: F.solve_tridiagonal(y[..., 1:], y + 4, y[..., 1:], y),
    "filter_bank": lambda y: F.filter_bank(y[None], y[None, :, :3, :3], replicate=True),
    "mix_channels": lambda y: F.mix_channels(y[None], y[:, 0, :3], floor=0.1, top=2.0),
    "estimate_noise": lambda y: F.estimate_noise(y.masked_fill(y > 0.5, torch.nan)),
    "suggest_lam": lambda y: F.suggest_lam(F.ogstv2d, y, opponent=True),
    "suggest_lam, signals": lambda y: F.suggest_lam(F.gstv1d, y, mask=y > 0.1),
    "suggest_lam, trends": lambda y: F.suggest_lam(F.trend1d, y[0, 20:22], iters=1),
    "suggest_lam, volumes": lambda y: F.suggest_lam(F.tv3d, y, axis_weights=(0.5, 1, 1)),
    "suggest_lam, counts": lambda y: F.suggest_lam(F.tv2d, y.abs(), fidelity="poisson", iters=1),
    "sure_lam": lambda y: F.sure_lam(F.tv2d, y, iters=2),
    "denoise": F.denoise,
    "denoise, sigma": lambda y: F.denoise(y, 0.05),
    "noise_map": F.noise_map,
    "noise_spectrum": lambda y: F.noise_spectrum(y, opponent=True),
    "complex": lambda y: F.ogstv2d(torch.complex(y[0], y[1]), 0.02, iters=2).abs(),
    "complex signals": lambda y: sum(
        layer(torch.complex(y[0], y[1]), 0.1, iters=2).abs() for layer in (F.mtvd1d, F.trend1d)
    ),
    "operator": lambda y: (
        F.solve(F.tv2d, y[:, 1:], 0.1, operator=lambda x: x[:, 1:], start=y, iters=2).x
    ),
    "operator and adjoint": lambda y: (
        F.solve(F.tv1d, y, 0.1, operator=y.mul, adjoint=y.mul, tol=0.1, iters=12).x
    ),
    "OGSNet, grey": lambda y: OGSNet.pretrained("grey").to(y.device)(y[:1, None]),
    "OGSNet, rgb": lambda y: OGSNet.pretrained("rgb").to(y.device)(y[None]),
    "restore, blur": lambda y: (
        OGSNet.pretrained("rgb").to(y.device).restore(y[None], psf=PSF.to(y))
    ),
    "restore, gaps": lambda y: filled_in(y, seen=y[1] > y[2]),
    "restore, wide holes": lambda y: filled_in(y, seen=y[1] > 0.4),
    "OGSNet, small": lambda y: OGSNet.pretrained("small").to(y.device)(y[:1, None], 0.05),
}


def test_no_public_function_is_left_out():
    layers = {layer.function.__name__ for layer in LAYERS.values()}
    penalties = {loss.function.__name__ for loss in LOSSES}
    assert set(F.__all__) <= layers | penalties | set(ENTRIES)


@pytest.mark.parametrize("name", ENTRIES)
def test_the_other_entries(name, rules):
    assert_as_on_cpu(ENTRIES[name], photograph(3), rules=rules, tolerance=1e-2)


@pytest.mark.parametrize("name", ENTRIES)
def test_data_on_the_cpu_under_a_default_device(name):
    y = photograph(3)
    expected = ENTRIES[name](y)
    with accelerator(default=True):
        assert_close(ENTRIES[name](y), expected)


def test_adapters(rules):
    from torch_ogstv.adapters.deepinv import OGSTVDenoiser, TVPrior
    from torch_ogstv.adapters.torchvision import Restore

    y, sigma = photograph(3, (20, 21))[None], torch.tensor([0.05])
    assert_as_on_cpu(lambda y: TVPrior(iters=3).prox(y, gamma=sigma), y, rules=rules)
    assert_as_on_cpu(lambda y: OGSTVDenoiser(iters=3)(y, sigma), y, rules=rules)
    assert_as_on_cpu(Restore(), y, rules=rules, tolerance=1e-2)


@pytest.mark.usefixtures("scratch_folder")
@pytest.mark.parametrize(
    ("flags", "dtype"),
    [
        *[(flags, "float32") for flags in ("", "--network", "--impulse", "--gaussian 1")],
        ("--mask mask.tif", "float32"),
        ("--lam 0.02", "float64"),
    ],
)
def test_the_command(flags, dtype, run):
    pixels = photograph(3).movedim(0, -1).numpy().astype(dtype)
    tifffile.imwrite("in.tif", pixels, photometric="rgb")
    tifffile.imwrite("mask.tif", np.uint8(255) * (torch.rand(70, 75) < 0.9).numpy())
    with accelerator(mps=True):
        assert "on cpu" in run("in.tif", "cpu.tif", *flags.split())
        assert "on gpu" in run("in.tif", "gpu.tif", "--device", "gpu", *flags.split())
    assert np.std(tifffile.imread("gpu.tif") - tifffile.imread("cpu.tif")) < 0.05 * 0.05


def test_the_search_for_a_trends_lam_is_handed_to_the_cpu(rules):
    """On the portable kernels it would take many minutes."""
    y = 0.1 * torch.randn(4, 400)
    y[:, 200:210] += 5
    expected = F.suggest_lam(F.trend1d, y, mask=y > -0.2)
    with accelerator(**rules) as device:
        found = F.suggest_lam(F.trend1d, y.to(GPU), mask=(y > -0.2).to(GPU))
        assert found.device == GPU
        assert device.reads < 5
        assert_close(found.cpu(), expected)
