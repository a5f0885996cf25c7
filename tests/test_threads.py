"""The CPU kernels under threads and forks."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torch_ogstv.functional as F
from torch_ogstv._kernels.cpu import launch


def work(y):
    return torch.stack([F.tv1d(y, 0.5), F.gstv1d(y, 0.2, iters=3), F.ogs_shrink2d(y, 0.1, iters=3)])


@pytest.mark.parametrize("openmp", [True, False])
def test_threads_give_the_serial_result(openmp, two_threads, monkeypatch):
    if not openmp:
        monkeypatch.setattr(launch, "_openmp", lambda: None)
    images = torch.randn(4, 400, 500)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(work, images))
    torch.set_num_threads(1)
    assert all(torch.equal(x, work(y)) for x, y in zip(found, images, strict=True))


@pytest.mark.parametrize("threads", [1, 2])
def test_work_is_split_by_the_thread_count(threads, two_threads):
    torch.set_num_threads(threads)
    ranges = []
    launch.launch(lambda *bounds: ranges.append(bounds), 10, 10**9)
    assert sorted(ranges) == [[(0, 10)], [(0, 5), (5, 10)]][threads - 1]
    with pytest.raises(ZeroDivisionError):
        launch.launch(lambda first, last: 1 / (10 - last), 10, 10**9)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_forked_workers(two_threads):
    images = torch.randn(4, 400, 500)
    expected = [work(y) for y in images]
    loader = torch.utils.data.DataLoader(
        images, None, num_workers=2, collate_fn=work, multiprocessing_context="fork", timeout=120
    )
    assert all(torch.equal(a, b) for a, b in zip(loader, expected, strict=True))


def test_denormals_are_left_as_found():
    F.gstv1d(torch.randn(50), 0.1)
    assert torch.tensor(1e-30) * 1e-10 > 0


def test_import_is_light_and_the_environment_can_choose_the_kernels():
    code = (
        "import sys, torch, torch_ogstv; torch_ogstv.functional.ogstv2d(torch.rand(5, 5), 0.1);"
        "print(*{'numba', 'triton', 'deepinv', 'torchvision', 'PIL', 'torch._dynamo'} & "
        "set(sys.modules))"
    )
    environment = os.environ | {"TORCH_OGSTV_KERNELS": "portable"}
    assert (
        subprocess.check_output([sys.executable, "-c", code], env=environment, text=True).strip()
        == ""
    )
