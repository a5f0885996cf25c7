"""What calls would cost on a GPU. These are counts and not times, so they can be tests."""

import os

import pytest
import torch

pytest.importorskip("triton", minversion="3.4")

import torch_ogstv.functional as F
from benchmarks.launches import CALLS, LAYERS, cost, counted, outside_the_steps

pytestmark = [
    pytest.mark.triton,
    pytest.mark.filterwarnings("ignore::torch_ogstv.ConvergenceWarning"),  # No kernel runs.
    pytest.mark.skipif(bool(os.environ.get("TRITON_INTERPRET")), reason="needs Triton's compiler"),
]

# The most launches, and the most traffic in sizes of the input.
COSTS = {
    "`TV2d` on 56²": (12, 47),
    "`TV2d` on 14²": (12, 47),
    "`OGSTV2d` on 56²": (105, 444),
    "`OGSTV2d` on 14²": (15, 105),
    "`OGSShrink2d` on 56²": (12, 28),
    "`TV1d` on 1024": (9, 9),
    "`GSTV1d` on 1024": (12, 29),
    "`MTVD1d` on 1024": (16, 52),
    "`TV2dLoss`": (6, 5),
    "eight stages with a `psf`": (510, 1533),
    "`tv2d`, 40 steps": (9, 41),
    "`ogs_shrink2d`": (12, 26),
    "`ogstv2d`": (130, 528),
    "with a `psf` and `bounds`": (154, 1389),
    "`tgv2d`": (215, 1468),
    "`ogstv3d`": (130, 652),
    "MRI, 25 steps": (799, 3549),
    "MRI, 25 steps, given its norm": (649, 3033),
    "`OGSNet`": (399, 1428),
}

# Those of a call, and of a stage, each without a gradient and with one.
OUTSIDE_THE_STEPS = {
    "`tv2d`": (4, 11, 9, 20),
    "`ogstv2d`": (8, 24, 7, 25),
    "`ogs_shrink2d`": (4, 11, 8, 20),
    "`gstv1d`": (4, 11, 8, 19),
    "`mtvd1d`": (7, 16, 10, 23),
    "`ogstv2d` with a `psf`": (18, 36, 20, 35),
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
        (F.ogstv2d, (512, 512), {"iters": 50, "fidelity": "poisson"}, (299, 834)),
        (F.tv2d_penalty, (16, 3, 256, 256), {}, (8, 8)),
        (F.ogstv3d_penalty, (2, 32, 32, 32), {}, (8, 8)),
    ],
)
def test_long_runs_and_losses_take_few_launches(layer, shape, options, limits):
    found = launches(layer, shape, **options)
    assert all(n <= most for n, most in zip(found, limits, strict=True)), found


@pytest.mark.parametrize("options", [{"bounds": (0, 1)}, {"fidelity": "poisson"}], ids=str)
def test_bounds_and_counts_add_no_launch_to_a_step(options):
    def ten_more_steps(**options):
        few, many = (launches(F.ogstv2d, (64, 64), iters=n, **options) for n in (10, 20))
        return [after - before for before, after in zip(few, many, strict=True)]

    assert ten_more_steps(**options) == ten_more_steps() == [40, 80]
