"""The Triton kernels, as the real compiler emits them: in the emulator, or on a GPU.

With ``TRITON_INTERPRET=1`` they run under Triton's own interpreter instead.
"""

import functools
import importlib
import os
import re
import subprocess
import types
import warnings
from pathlib import Path

import pytest
import torch

import torch_ogstv
import torch_ogstv.functional as F
from torch_ogstv import _kernels, _ops
from torch_ogstv._kernels import portable, trial
from torch_ogstv._terms.operands import Bands
from torch_ogstv.models import OGSNet

import operands
from layers import LAYERS, PSF, each
from operands import SMALL, Draw, admm, diffuse, fista, gstv, shrink, tridiagonal, tv
from processes import python

triton = pytest.importorskip("triton", minversion="3.4")

from emulator.driver import emulating  # noqa: E402

pytestmark = [
    pytest.mark.triton,
    pytest.mark.filterwarnings("ignore::RuntimeWarning", "error::UserWarning:triton"),
]

INTERPRETED = bool(os.environ.get("TRITON_INTERPRET"))
compiled = pytest.mark.skipif(INTERPRETED, reason="needs Triton's compiler")

# Blocks hold 256 or 1024 places, or 32 rows, and a tile 16, 32 or 64 pixels a side.
EDGES = [
    *[(fista, ((1, 1, 2, n), True, n == 33, True, 6)) for n in (32, 33, 65)],
    (fista, ((1, 3, 35, 3), False, False, False, 5)),
    *[(tridiagonal, size) for size in [(31, 32), (33, 33), (1, 256), (1, 257), (1, 514)]],
    *[(diffuse, (2, n)) for n in (33, 256)],
    *[(tv, (1, n, n == 513)) for n in (512, 513)],
    *[(gstv, args) for args in [(2, 256), (1, 257, 2, True), (1, 40, 17, True)]],
    *[(shrink, ((1, 1, 1, 1, n), (1, 1, 2), False, True)) for n in (256, 257)],
    (admm, ((1, 1, 1, 15, 18), (1, 2, 2), False, (1, 15, 16))),
]


def module(name):
    return importlib.import_module("torch_ogstv._kernels.cuda." + name)


@pytest.fixture
def rare_paths(monkeypatch):
    """Small inputs take the paths of very many rows, or of very long and hard ones."""

    def choose(many):
        rows = module("launch").row_block
        monkeypatch.setattr(
            module("tridiagonal"),
            "row_block",
            lambda n, dtype: rows(n, dtype) if many or n < 9 else None,
        )
        monkeypatch.setattr(module("active_sets"), "MOST_ROUNDS", 512 if many else 1)
        monkeypatch.setattr(module("bisection"), "LONG", 100)
        for name in ("bisection", "segments"):
            monkeypatch.setattr(module(name), "BLOCK", 64)

    return choose


@pytest.mark.slow
# Each case runs in one of the types, by turns.
@pytest.mark.parametrize(
    ("index", "case"),
    list(enumerate(SMALL + EDGES)),
    ids=lambda x: operands.name(x) if isinstance(x, tuple) else "",
)
def test_values_and_gradients_match_the_portable_kernels(index, case, cuda):
    operands.assert_matches_portable(case, (torch.float32, torch.float64)[index % 2], cuda)


@pytest.mark.parametrize("case", [case for case in SMALL if case[0] is fista], ids=operands.name)
def test_linearised_projection_steps(case, cuda):
    args = operands.fista_linear(Draw(torch.float32, cuda), *case[1])
    operands.assert_agree(
        operands.kernels_for(cuda).fista_linear(*args), portable.fista_linear(*args)
    )


@pytest.mark.slow
@pytest.mark.parametrize(("index", "sizes"), list(enumerate(operands.ROUGHNESS)), ids=str)
def test_fused_roughness(index, sizes, cuda):
    (batch, channels, height, width), *others = sizes
    small = (batch, channels, min(height, 8), min(width, 40))  # two programs for each plane
    dtype = (torch.float32, torch.float64)[index % 2]
    operands.assert_roughness_matches_portable((small, *others), dtype, cuda)


@pytest.mark.slow
@pytest.mark.parametrize(("index", "sizes"), list(enumerate(operands.PENALTIES)), ids=str)
def test_fused_penalties(index, sizes, cuda):
    operands.assert_penalty_matches_portable(sizes, (torch.float32, torch.float64)[index % 2], cuda)


@pytest.mark.slow
@pytest.mark.parametrize("many", [False, True], ids=["long", "many"])
def test_paths_chosen_by_shape(many, cuda, rare_paths):
    rare_paths(many)
    for case in [(tridiagonal, (3, 40)), (diffuse, (2, 40)), (tv, (2, 200, True))]:
        operands.assert_matches_portable(case, torch.float32, cuda)


@pytest.mark.parametrize(
    ("inputs", "outputs", "options"), [(3, 5, "bias floor"), (32, 17, "onto top"), (33, 2, "")]
)
def test_mixing_channels(inputs, outputs, options, cuda):
    draw = Draw(torch.float32, cuda)
    x, weights = draw.normal(2, inputs, 9, 15), draw.normal(outputs, inputs)
    every = {"bias": draw.normal(outputs), "onto": draw.normal(2, outputs, 9, 15)}
    given = {name: (every | {"floor": 0.2, "top": 8.0})[name] for name in options.split()}
    with torch_ogstv.portable_kernels():
        expected = F.mix_channels(x, weights, **given)
    operands.assert_agree([F.mix_channels(x, weights, **given)], [expected])


@pytest.mark.slow
def test_a_network(cuda, monkeypatch):
    net, y = OGSNet.pretrained("rgb").to(cuda), torch.rand(2, 3, 10, 13, device=cuda)
    with torch.no_grad(), torch.backends.cudnn.flags(allow_tf32=False):
        with torch_ogstv.portable_kernels():
            expected = net(y, 0.1)
        monkeypatch.setattr(torch.Tensor, "is_cpu", False)
        operands.assert_agree([net(y, 0.1)], [expected])


def test_long_segments_cross_many_blocks(cuda, rare_paths):
    rare_paths(many=False)
    y = (torch.arange(300) > 200) + 0.1 * torch.randn(300, dtype=torch.float64)
    x = F.tv1d(y.to(cuda), 5.0).cpu()
    assert F.optimality_residual(F.tv1d, x, y, 5.0) < 1e-10
    assert len(x.unique()) < 5


@pytest.mark.parametrize("n", [1, 2, 1024, 1025, 3500])
def test_segment_mean(n, cuda):
    x = Draw(torch.float64, cuda).normal(3, n)
    ends = (torch.rand(3, n - 1) < torch.tensor([[0], [0.001], [0.6]])).to(cuda)
    means = _ops.segment_mean(x, ends)
    operands.assert_agree([means], [portable.segment_mean(x, ends)])
    assert not means.diff()[~ends].any()


@pytest.mark.parametrize("many", [False, True], ids=["few", "many"])
@pytest.mark.parametrize(
    "y", [[1.0] * 6, [0, 1, 1, 0, 0, 1], [0, 1, 2, 3, 4, 5], [0, torch.nan, 1, 0, 2, 1]]
)
def test_exact_tv_on_ties_and_extreme_lam(y, many, cuda, rare_paths):
    rare_paths(many)
    y = torch.tensor([y] * 4, device=cuda).float()
    lam = torch.tensor([[0], [0.5], [1], [1e30]], device=cuda)
    x = F.tv1d(y, lam)
    if y.isnan().any():
        assert x.isnan().any(1).all()
    else:
        assert F.optimality_residual(F.tv1d, x, y, lam).max() < 1e-6


def test_exact_tv_beside_a_hot_pixel(cuda):
    y = torch.randn(1, 50)
    y[0, 20] = 1e6
    expected = portable.tv(y.double(), torch.tensor([[0.3]]).double())[0].float()
    torch.testing.assert_close(F.tv1d(y.to(cuda), 0.3).cpu(), expected)


def test_breakdown_is_not_finite(cuda):
    for n in (3, 40):
        band, diag = torch.ones(1, n - 1, device=cuda), torch.full((1, n), 3.0, device=cuda)
        diag[0, 0] = 1e-12
        assert not _ops.tridiagonal(Bands(band, diag, band), diag).isfinite().all()


def assert_layer_matches(layer, device):
    y = layer.data(1, device=device).requires_grad_()
    lam = y.new_tensor(layer.lam).requires_grad_()

    def run():
        x = layer(y, lam, iters=2)
        return [x, *torch.autograd.grad(x.square().sum(), (y, lam))]

    found = run()
    with torch_ogstv.portable_kernels():
        operands.assert_agree(found, run())


@each(LAYERS)
def test_layer_through_the_launch_code(layer, cuda, rare_paths):
    rare_paths(many=False)
    assert_layer_matches(layer, cuda)


@pytest.mark.slow
@compiled
@pytest.mark.parametrize("many", [False, True], ids=["few", "many"])
def test_twice_the_threads_as_with_64_lanes(many, cuda, rare_paths, monkeypatch):
    """Several threads then hold copies of each place."""
    rare_paths(many)
    launch = module("launch").launch

    def wider(kernel, programs, /, num_warps=8, **arguments):
        launch(kernel, programs, num_warps=2 * num_warps, **arguments)

    fields = ("tiles", "spectral", "measure", "prepare")
    for name in (*fields, "gstv", "tridiagonal", "tv", "bisection", "segments"):
        monkeypatch.setattr(module(name), "launch", wider)
    cases = [(tv, (2, 9, True)), (tridiagonal, (3, 7))]
    if not many:
        cases += [(fista, ((1, 3, 3, 4), True, False, True)), (gstv, (1, 7, 3, True))]
        cases += [(admm, ((2, 1, 1, 3, 4), (1, 3, 2), True, (1, 3, 3), True))]
        cases += [(operands.penalise, ((2, 1, 1, 3, 4), 2, (1, 2, 2), 1))]
        cases += [(operands.pointwise, ((2, 2, 1, 3, 7), "l2"))]
    for case in cases:
        operands.assert_matches_portable(case, torch.float32, cuda)


@pytest.mark.parametrize("n", [600, 8000], ids=["one block", "several"])
def test_float32_solve_does_not_cancel(n, cuda):
    """Compliances far below the rounding of 2, as on a long flat run."""
    compliance, rhs = torch.full((1, n), 5e-8, device=cuda), torch.ones(1, n, device=cuda)
    exact = portable_solve(compliance.double(), rhs.double())
    assert (module("tridiagonal").solve_dual(compliance, rhs) / exact - 1).abs().max() < 2e-5


def portable_solve(compliance, rhs):
    return importlib.import_module("torch_ogstv._kernels.portable.tridiagonal").solve_dual(
        compliance, rhs
    )


@pytest.mark.slow
@compiled
def test_windows_under_the_interpreter():
    """It refuses some arithmetic on constants that the compiler allows. The scans take it long."""
    chosen = [__file__, "-m", "", "-k", "match_the_portable and (shrink or admm)"]
    report = python(f"pytest.main({chosen})", "import pytest", TRITON_INTERPRET=1)
    assert re.search(r"= \d+ passed", report), report


@compiled
def test_image_sizes_share_their_binaries(triton_kernels):
    """Only planes of up to 16² and 32² have tiles of their own."""
    with emulating(runs=False) as driver:
        counts = []
        for shape in [(40, 50), (1, 33), (64, 64), (17, 48), (130, 2), (70, 100)]:
            for layer in (F.tv2d, F.ogstv2d, F.ogs_shrink2d, F.gstv1d, F.tv1d):
                y = torch.rand(3, *shape, requires_grad=True)
                layer(y, 0.1, iters=2).sum().backward()
            counts.append(len(driver.binaries))
    assert counts == [counts[0]] * len(counts)


@pytest.mark.slow
@compiled
@pytest.mark.parametrize("capability", [80, 90])
def test_usual_blocks_compile_without_spills(capability, triton_kernels, tmp_path):
    """A row of 4,096 spills a few registers, and so may a kernel that is crowded into 64."""
    images = [(F.tv2d, {}), (F.ogstv2d, {}), (F.ogs_shrink2d, {})]
    calls = [(layer, (n, n), options) for layer, options in images for n in (14, 28, 56)]
    calls += [(layer, (1024,), {}) for layer in (F.tv1d, F.gstv1d, F.mtvd1d, F.trend1d)]
    calls += [
        (F.tv2d, (200, 200), {"iters": 30}),
        (F.tgv2d, (70, 70), {}),
        (F.tv2d, (3, 200, 200), {"couple_channels": True}),
        (F.ogstv2d, (70, 70), {"psf": PSF, "bounds": (0, 1), "fidelity": "poisson"}),
    ]
    with emulating(capability, runs=False) as driver, warnings.catch_warnings(action="ignore"):
        for layer, shape, options in calls:
            y, lam = torch.rand(shape).requires_grad_(), torch.tensor(0.1).requires_grad_()
            layer(y, lam, **{"iters": 10} | options).sum().backward()
        F.ogstv2d_penalty(torch.rand(70, 70).requires_grad_(), torch.rand(70, 70)).backward()
        F.tv3d(torch.rand(20, 20, 20), 0.1)
        F.mix_channels(torch.rand(1, 32, 20, 20), torch.rand(32, 32), floor=0.2, top=8.0)
        if capability == 90:  # For sm_80, its step spills two registers.
            F.ogstv3d(torch.rand(20, 20, 20), 0.1, iters=2)
    spills = {}
    for binary in driver.binaries.values():
        (path := tmp_path / "kernel.cubin").write_bytes(binary.cubin)
        command = [
            Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump",
            "-res-usage",
            path,
        ]
        usage = subprocess.check_output(command, text=True)
        allowed = 256 if "REG:64 " in usage else 0
        if any(int(size) > allowed for size in re.findall(r"(?:STACK|LOCAL):(\d+)", usage)):
            spills[binary.name, len(spills)] = re.search(r"REG.*", usage)[0]
    assert len(driver.binaries) > len(calls)
    assert spills == {}


# ---- The trial on first use


def test_the_kernels_pass_their_trial_without_a_draw_from_the_seed(triton_kernels, cuda):
    state = torch.get_rng_state()
    assert trial.fault_of(triton_kernels, cuda) is None
    assert torch.equal(torch.get_rng_state(), state)


def no_compiler(*_):
    raise RuntimeError("Failed to find C compiler.")


def halved(*arguments):
    return tuple(0.5 * x for x in portable.fista_backward(*arguments))


@pytest.mark.parametrize(
    ("broken", "message"), [(no_compiler, "find C compiler"), (halved, "a wrong result")]
)
def test_kernels_that_fail_their_trial_give_way(broken, message, monkeypatch):
    faulty = types.ModuleType("faulty")
    vars(faulty).update(vars(portable), fista_backward=broken)
    gpu, capturing = torch.device("cuda", 0), [True]
    on_cpu = functools.partial(trial.fault_of, device=torch.device("cpu"))
    monkeypatch.setattr(trial, "fault_of", lambda kernels, device: on_cpu(kernels))
    monkeypatch.setattr(_kernels, "_fastest", lambda device_type: faulty)
    monkeypatch.setattr(_kernels, "_trusted", {})
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: capturing.pop())
    assert _kernels.trusted(gpu) is portable
    assert not _kernels._trusted  # A capture only puts the trial off.

    capturing.append(False)
    with pytest.warns(
        UserWarning, match=f"do not work on cuda:0.*fista_backward.*{message}"
    ) as said:
        assert _kernels.trusted(gpu) is _kernels.trusted(gpu) is portable
    assert len(said) == 1
