import contextlib
import importlib
import os

import pytest
import torch

import torch_ogstv
from torch_ogstv import _kernels
from torch_ogstv._cli import main

import samples


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where the layers run, such as cuda")


def pytest_configure(config):
    if hasattr(config, "workerinput"):  # The workers already fill the cores.
        torch.set_num_threads(1)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("slow_if_portable") and "portable" in item.name:
            item.add_marker("slow")


def pytest_runtest_setup(item):
    if item.get_closest_marker("traces") and torch.__version__ < "2.11":
        pytest.skip("needs PyTorch 2.11")


@pytest.fixture
def device(request):
    return torch.device(request.config.getoption("--device"))


@pytest.fixture
def repeatable(device):
    """On a GPU, PyTorch's gradients for padding and indexing add up in any order."""
    torch.use_deterministic_algorithms(device.type == "cuda")
    yield
    torch.use_deterministic_algorithms(False)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
    samples.reseed()


@pytest.fixture(params=["fast", "portable"])
def kernels(request):
    portable = request.param == "portable"
    with torch_ogstv.portable_kernels() if portable else contextlib.nullcontext():
        yield request.param


@pytest.fixture
def triton_kernels(monkeypatch):
    """Send every operator to the Triton kernels."""
    pytest.importorskip("triton", minversion="3.4")
    kernels = importlib.import_module("torch_ogstv._kernels.cuda")
    monkeypatch.setattr(_kernels, "_fastest", lambda device_type: kernels)
    return kernels


@pytest.fixture
def cuda(triton_kernels):
    """The device on which they run: a GPU, or the CPU under the emulator or the interpreter."""
    interpreted = os.environ.get("TRITON_INTERPRET")
    on_gpu = torch.cuda.is_available() and not interpreted
    emulating = importlib.import_module("emulator.driver").emulating
    with contextlib.nullcontext() if on_gpu or interpreted else emulating():
        yield torch.device("cuda" if on_gpu else "cpu")


@pytest.fixture
def split_work(monkeypatch):
    """Split the CPU kernels' work in three, without OpenMP, which spins on a busy core."""
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr("torch_ogstv._kernels.cpu.launch._openmp", lambda: None)
    monkeypatch.setattr("torch_ogstv._kernels.cpu.launch._WORK_PER_POOLED_THREAD", 8000)


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.fixture
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    """The command, and what it prints."""

    def run(*args, status=0):
        assert main(["restore", *map(str, args)]) == status
        out, err = capsys.readouterr()
        return err if status else out

    return run
