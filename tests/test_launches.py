"""What calls would cost on a GPU. These are counts and not times, so they can be tests."""

import os

import pytest
import torch

pytest.importorskip("triton")

import torch_ogstv.functional as F
from benchmarks.launches import CALLS, LAYERS, cost, counted, outside_the_steps
from torch_ogstv._kernels.cuda.launch import LONG_ROWS

pytestmark = [
    pytest.mark.triton,
    pytest.mark.filterwarnings("ignore::torch_ogstv.ConvergenceWarning"),  # No kernel runs.
    pytest.mark.skipif(bool(os.environ.get("TRITON_INTERPRET")), reason="needs Triton's compiler"),
    pytest.mark.skipif(not LONG_ROWS, reason="Triton 3.3 takes long rows in several launches"),
]

# The most launches, and the most traffic in sizes of the input.
COSTS = {
    "`TV2d` on 56²": (35, 191),
    "`TV2d` on 14²": (29, 103),
    "`OGSTV2d` on 56²": (238, 853),
    "`OGSTV2d` on 14²": (238, 903),
    "`OGSShrink2d` on 56²": (137, 274),
    "`TV1d` on 1024": (24, 28),
    "`GSTV1d` on 1024": (46, 88),
    "`MTVD1d` on 1024": (274, 556),
    "`TV2dLoss`": (6, 8),
    "eight stages with a `psf`": (1160, 2187),
    "`tv2d`, 40 steps": (19, 107),
    "`ogs_shrink2d`": (96, 187),
    "`ogstv2d`": (196, 789),
    "with a `psf` and `bounds`": (419, 1996),
    "`tgv2d`": (3393, 10015),
    "`ogstv3d`": (196, 1050),
    "MRI, 25 steps": (2014, 8503),
    "`OGSNet`": (833, 2736),
}

# Those of a call, and of a stage, each without a gradient and with one.
OUTSIDE_THE_STEPS = {
    "`tv2d`": (8, 21, 22, 41),
    "`ogstv2d`": (15, 43, 24, 57),
    "`ogs_shrink2d`": (6, 12, 18, 29),
    "`gstv1d`": (17, 41, 59, 94),
    "`mtvd1d`": (17, 30, 44, 59),
    "`ogstv2d` with a `psf`": (42, 78, 52, 88),
}


@pytest.mark.parametrize("name", CALLS)
def test_launches_and_traffic(name):
    found = cost(CALLS[name])
    assert all(n <= most for n, most in zip(found, COSTS[name], strict=True)), found


@pytest.mark.parametrize("name", LAYERS)
def test_launches_outside_the_steps(name):
    ways = [(stage, trained) for stage in (False, True) for trained in (False, True)]
    found = [outside_the_steps(name, *way) for way in ways]
    assert all(n <= most for n, most in zip(found, OUTSIDE_THE_STEPS[name], strict=True)), found


def launches(layer, shape, **options):
    """Without a gradient, and with those of ``y`` and ``lam``."""
    y, lam = torch.rand(shape, requires_grad=True), torch.tensor(0.1, requires_grad=True)

    def train():
        x = layer(y, lam, **options)
        torch.autograd.grad(x, (y, lam), x)

    jobs = (lambda: layer(y.detach(), lam.detach(), **options), train)
    return [counted(job).launches for job in jobs]


@pytest.mark.parametrize(
    ("layer", "shape", "options", "limits"),
    [
        (F.tv2d, (512, 512), {"iters": 300}, (200, 400)),
        (F.tv2d, (8, 16, 32, 32), {"iters": 10}, (40, 100)),
        (F.tv2d, (8, 16, 32, 32), {"iters": 20}, (40, 200)),
        (F.gstv1d, (64, 4096), {"iters": 40}, (60, 120)),
        (F.tv1d, (64, 4096), {}, (20, 80)),
        (F.tv1d, (1, 10**6), {}, (300, 300)),
        (F.ogstv2d, (512, 512), {"iters": 50, "fidelity": "poisson"}, (455, 1690)),
        (F.tv2d_penalty, (16, 3, 256, 256), {}, (8, 8)),
        (F.ogstv3d_penalty, (2, 32, 32, 32), {}, (8, 8)),
    ],
)
def test_long_runs_and_losses_take_few_launches(layer, shape, options, limits):
    found = launches(layer, shape, **options)
    assert all(n <= most for n, most in zip(found, limits, strict=True)), found


def test_bounds_add_few_launches():
    plain = launches(F.ogstv2d, (512, 512), iters=50)
    found = launches(F.ogstv2d, (512, 512), iters=50, bounds=(0, 1))
    assert all(n <= 1.3 * base for n, base in zip(found, plain, strict=True)), (found, plain)
