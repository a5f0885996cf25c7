"""What calls would cost on a GPU. These are counts and not times, so they can be tests."""

import os

import pytest

pytest.importorskip("triton")

from benchmarks.launches import CALLS, LAYERS, cost, outside_the_steps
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
