"""No kernel's failure stops a call."""

import pytest
import torch
from torch.testing import assert_close

import torch_ogstv
import torch_ogstv.functional as F
from torch_ogstv import _kernels

from processes import python

CALL = """
with warnings.catch_warnings(record=True, action="always") as said:
    x = [F.tv1d(torch.tensor([0.0, 1.0]), 0.2) for _ in range(2)]
print(x[1].tolist(), [str(warning.message) for warning in said])
"""


def test_a_numpy_that_is_too_new_for_numba_gives_one_warning():
    imports = "import warnings, numpy, torch, torch_ogstv.functional as F"
    report = python("numpy.__version__ = '9.0.0'" + CALL, imports)
    assert report.startswith("[0.2")
    assert report.count("The Numba kernels cannot be imported") == 1
    assert "NumPy" in report


def failing(error):
    def kernel(*operands):
        raise error

    return kernel


@pytest.fixture
def break_kernel(monkeypatch):
    monkeypatch.setattr(_kernels, "_trusted", {})
    return lambda name, error: monkeypatch.setattr(_kernels.for_device("cpu"), name, failing(error))


@pytest.mark.parametrize("name", ["measure", "admm", "admm_backward", "prepare_backward"])
def test_a_kernel_that_fails_in_training_gives_way(name, break_kernel):
    y = torch.rand(130, 132, dtype=torch.float64, requires_grad=True)

    def gradient():
        return torch.autograd.grad(F.ogstv2d(y, 0.05, iters=2).square().sum(), y)

    expected = gradient()
    break_kernel(name, RuntimeError("Failed to find C compiler.\nMore."))
    with pytest.warns(UserWarning, match="do not work on cpu.*RuntimeError.*such as gcc") as said:
        assert_close([gradient(), gradient()], [expected] * 2)
    assert len(said) == 1


def test_running_out_of_memory_is_no_fault_of_the_kernels(break_kernel):
    break_kernel("tv", torch.OutOfMemoryError())
    with pytest.raises(torch.OutOfMemoryError):
        F.tv1d(torch.rand(5), 0.1)
    assert not _kernels._trusted


def test_threads_may_leave_the_portable_kernels_in_any_order():
    first, second = torch_ogstv.portable_kernels(), torch_ogstv.portable_kernels()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert _kernels.portable_forced()
    second.__exit__(None, None, None)
    assert not _kernels.portable_forced()


@pytest.mark.slow
@pytest.mark.traces
def test_compiling_with_an_old_pytorch_names_the_version_that_it_needs(monkeypatch):
    monkeypatch.setattr("torch_ogstv._ops.modes._TOO_OLD_TO_COMPILE", True)
    torch.compiler.reset()
    with pytest.warns(UserWarning, match=r"need PyTorch 2\.11"):
        torch.compile(lambda y: F.tv1d(y, 0.1), backend="eager", fullgraph=True)(torch.rand(5))
    torch.compiler.reset()
