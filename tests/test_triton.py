"""All that can be shown about the Triton kernels without a GPU."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_ogstv
import torch_ogstv.functional as F
from torch_ogstv import _kernels, _ops
from torch_ogstv._kernels import portable
from torch_ogstv._terms.operands import Bands

import operands
from layers import LAYERS, each
from operands import SMALL, Draw, admm, fista, gstv, shrink, tridiagonal, tv

pytestmark = [pytest.mark.triton, pytest.mark.filterwarnings("ignore::RuntimeWarning")]

pytest.importorskip("triton")

# Blocks hold 256 places or 32 rows. Systems of up to 32 unknowns, or 2048 rows and more, are swept.
EDGES = [
    *[(fista, ((1, 1, 1, n), True, n == 256, True, 1)) for n in (255, 256, 257)],
    *[
        (tridiagonal, size)
        for size in [(31, 32), (32, 3), (33, 33), (1, 255), (1, 256), (1, 257), (1, 514)]
    ],
    *[(tv, args) for args in [(31, 3), (32, 3, True), (33, 12)]],
    *[(gstv, args) for args in [(33, 5), (1, 67, 2, True)]],
    *[(shrink, ((1, 1, 1, 1, n), (1, 1, 2), n == 256, True)) for n in (255, 256, 257)],
    (admm, ((1, 1, 1, 15, 17), (1, 2, 2), False, (1, 15, 16))),
    (admm, ((1, 1, 1, 16, 16), (1, 1, 1), True, None)),
    (admm, ((1, 1, 1, 1, 257), (1, 1, 2), True, (1, 1, 257), True)),
]


@pytest.fixture
def cuda(monkeypatch):
    """Send every operator to the Triton kernels: interpreted here, or on a GPU if there is one."""
    kernels = _kernels._fastest("cuda")
    monkeypatch.setattr(_kernels, "_fastest", lambda device_type: kernels)
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("case", SMALL + EDGES, ids=operands.name)
def test_kernel_matches_portable(case, dtype, cuda):
    operands.assert_matches_portable(case, dtype, cuda)


@pytest.mark.parametrize("case", [case for case in SMALL if case[0] is fista], ids=operands.name)
def test_linearised_projection_steps(case, cuda):
    args = operands.fista_linear(Draw(torch.float32, cuda), *case[1])
    operands.assert_agree(_ops.fields.fista_linear(*args), portable.fista_linear(*args))


def test_paths_chosen_by_shape(cuda, monkeypatch):
    modules = sys.modules
    monkeypatch.setattr(modules["torch_ogstv._kernels.cuda.tridiagonal"], "MANY", 3)
    monkeypatch.setattr(modules["torch_ogstv._kernels.cuda.tv"], "LONG", 100)
    for case in [(tridiagonal, (3, 40)), (tv, (2, 300, True))]:
        operands.assert_matches_portable(case, torch.float32, cuda)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("n", [1, 2, 255, 256, 257, 600])
def test_segment_mean(n, dtype, cuda):
    x = Draw(dtype, cuda).normal(3, n)
    ends = (torch.rand(3, n - 1) < torch.tensor([[0], [0.01], [0.6]])).to(cuda)
    operands.assert_agree([_ops.segment_mean(x, ends)], [portable.segment_mean(x, ends)])


@pytest.mark.parametrize(
    "y", [[1.0] * 6, [0, 1, 1, 0, 0, 1], [0, 1, 2, 3, 4, 5], [0, torch.nan, 1, 0, 2, 1]]
)
def test_exact_tv_on_ties_and_extreme_lam(y, cuda):
    y, lam = (
        torch.tensor([y] * 4, device=cuda).float(),
        torch.tensor([[0], [0.5], [1], [1e30]], device=cuda),
    )
    x = F.tv1d(y, lam)
    if y.isnan().any():
        assert x.isnan().any(1).all()
    else:
        assert F.optimality_residual(F.tv1d, x, y, lam).max() < 1e-6


def test_breakdown_is_not_finite(cuda):
    for n in (3, 40):
        band, diag = torch.ones(1, n - 1, device=cuda), torch.full((1, n), 3.0, device=cuda)
        diag[0, 0] = 1e-12
        assert not _ops.tridiagonal(Bands(band, diag, band), diag).isfinite().all()


@each(LAYERS)
def test_layer_through_the_launch_code(layer, cuda):
    y = layer.data(1, device=cuda).requires_grad_()
    lam = y.new_tensor(layer.lam).requires_grad_()

    def run():
        x = layer(y, lam, iters=2)
        return [x, *torch.autograd.grad(x.square().sum(), (y, lam))]

    found = run()
    with torch_ogstv.portable_kernels():
        operands.assert_agree(found, run())


@pytest.mark.parametrize("many", [1, 2048], ids=["sweep", "reduction"])
def test_float32_solve_does_not_cancel(many, cuda, monkeypatch):
    """Compliances far below the rounding of 2, as on a long flat run."""
    module, n = sys.modules["torch_ogstv._kernels.cuda.tridiagonal"], 600 if many == 1 else 8000
    monkeypatch.setattr(module, "MANY", many)
    compliance, rhs = torch.full((1, n), 5e-8, device=cuda), torch.ones(1, n, device=cuda)
    exact = sys.modules["torch_ogstv._kernels.portable.tridiagonal"].solve_dual(
        compliance.double(), rhs.double()
    )
    assert (module._solve_dual(compliance, rhs) / exact - 1).abs().max() < 2e-5


@pytest.mark.parametrize("scale", [1e-38, 1.0, 3e38])
def test_scan_in_tree_order(scale, cuda):
    """The interpreter scans from the left. A GPU combines stretches, as here."""
    join, n, rng = (
        sys.modules["torch_ogstv._kernels.cuda.tv"].join.fn,
        1 << 20,
        np.random.default_rng(0),
    )
    values, cut = (scale * rng.random(n)).astype(np.float32), rng.random(n) < 5e-6
    cut[0] = True
    parts = np.stack([1.0 - cut, values, np.ones(n)])
    for gap in 2 ** np.arange(20):
        parts[:, gap:] = join(*parts[:, :-gap], *parts[:, gap:])
    segments = np.split(values.astype(np.longdouble), np.flatnonzero(cut)[1:])
    np.testing.assert_allclose(parts[1], np.concatenate([x.cumsum() for x in segments]), rtol=1e-13)
    assert np.array_equal(parts[2], np.concatenate([np.arange(1, len(x) + 1) for x in segments]))


@pytest.mark.parametrize("capability", [80, 90])
def test_compiles_without_spills(capability):
    environment = {k: v for k, v in os.environ.items() if k != "TRITON_INTERPRET"}
    command = [sys.executable, Path(__file__).with_name("triton_compile.py"), str(capability)]
    report = json.loads(subprocess.check_output(command, env=environment))
    assert {row["kernel"] for row in report} == {
        *("_sweep", "_eliminate", "_substitute", "_programme", "_average", "inverse_norms"),
        *(
            "step",
            "transposed",
            "step_backward",
            "sums_backward",
            "energy_backward",
            "project",
            "project_backward",
        ),
    }
    assert [row for row in report if row["STACK"] or row["LOCAL"]] == []
