"""The emulator finds the faults that it is there to find."""

import os

import pytest
import torch

triton = pytest.importorskip("triton")

import triton.language as tl  # noqa: E402

from emulator.driver import Fault, emulating  # noqa: E402

pytestmark = [
    pytest.mark.triton,
    pytest.mark.skipif(bool(os.environ.get("TRITON_INTERPRET")), reason="needs Triton's compiler"),
]


@triton.jit
def rotate(x, BARRIER: tl.constexpr, BLOCK: tl.constexpr):
    i = tl.arange(0, BLOCK)
    values = tl.load(x + (i + 1) % BLOCK)
    if BARRIER:
        tl.debug_barrier()
    tl.store(x + i, tl.cumsum(values) if BARRIER else values)


def test_it_computes():
    x = torch.rand(128)
    expected = x.roll(-1).cumsum(0)
    with emulating():
        rotate[(1,)](x, True, 128)
    torch.testing.assert_close(x, expected)


@pytest.mark.parametrize(
    ("programs", "n", "barrier", "fault"),
    [(1, 128, False, "race"), (2, 128, True, "race"), (1, 127, True, "out of bounds")],
)
def test_it_reports(programs, n, barrier, fault):
    with emulating(), pytest.raises(Fault, match=f"rotate: {fault} at test_emulator.py"):
        rotate[(programs,)](torch.rand(n), barrier, 128)
