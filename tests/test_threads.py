"""The CPU kernels under threads, forks and interruptions."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import torch_ogstv.functional as F
from torch_ogstv._kernels.cpu import launch
from torch_ogstv._kernels.cpu.jit import kernel

from processes import python

pytestmark = pytest.mark.slow

needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs fork and /proc")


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


@kernel
def count_and_fail(first, last, counts, failing):
    for task in range(first, last):
        counts[task] += 1
        if task == failing:
            raise ValueError("in a kernel")


@pytest.mark.parametrize("openmp", [True, False])
@pytest.mark.parametrize("work", [1, 10**6, 10**10])
def test_each_task_runs_once_and_an_error_leaves_no_trace(work, openmp, two_threads, monkeypatch):
    if not openmp:
        monkeypatch.setattr(launch, "_openmp", lambda: None)
    counts = np.zeros(101)
    launch.launch(count_and_fail, len(counts), work, counts, -1)
    assert (counts == 1).all()
    for failing in (0, 100):
        with pytest.raises(ValueError, match="in a kernel"):
            launch.launch(count_and_fail, len(counts), work, counts, failing)
        assert (torch.full((200_000,), 1e-30) * 1e-10 > 0).all()  # Both threads keep denormals.


@pytest.mark.parametrize(
    "layer",
    [
        lambda y: F.gstv1d(y, 0.1, iters=7),
        lambda y: F.mtvd1d(y, 0.1, iters=7),
        lambda y: F.ogstv2d(y, 0.1, 1, rho=1.0, iters=7),
    ],
)
def test_cutting_a_run_into_short_launches_changes_nothing(layer, monkeypatch):
    y = torch.randn(3, 1, 20, 30)
    expected = layer(y)
    monkeypatch.setattr(launch, "_WORK_PER_LAUNCH", 5000)
    assert torch.equal(layer(y), expected)


def test_a_design_for_32_cores(monkeypatch):
    ranges = {}
    make = launch.Launcher.__init__

    def record(launcher, kernel, tasks, work):
        make(launcher, kernel, tasks, work)
        if work > 1000:  # The others handle a few numbers for each sample.
            ranges[kernel] = launcher.threads

    y = torch.rand(512, 512)
    layers = (F.tv2d, F.ogstv2d, F.ogs_shrink2d)
    expected = [layer(y, 0.02, iters=30) for layer in layers]
    monkeypatch.setattr(torch, "get_num_threads", lambda: 32)
    monkeypatch.setattr(launch, "_openmp", lambda: None)
    monkeypatch.setattr(launch, "_WORK_PER_POOLED_THREAD", launch._WORK_PER_THREAD)
    monkeypatch.setattr(launch.Launcher, "__init__", record)
    for layer, x in zip(layers, expected, strict=True):
        assert torch.equal(layer(y, 0.02, iters=30), x)
    assert sorted(ranges.values())[1] >= 16  # To measure a sample is one task.
    assert max(ranges.values()) == 32


def test_the_pool_is_not_woken_for_small_work(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 8)
    monkeypatch.setattr(launch, "_openmp", lambda: None)
    woken = []
    monkeypatch.setattr(launch, "_run_in_pool", lambda kernel, *_: woken.append(kernel))
    y = torch.rand(160, 160)
    F.ogstv2d(y, 0.03, iters=20), F.tv2d(y, 0.03, iters=100), F.tv1d(y, 0.1)
    assert not woken
    F.tv1d(torch.rand(64, 20_000), 0.1)
    assert woken


INTERRUPTED = """
import os, signal, threading, time
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job starts without it.
torch.set_num_threads(2)
y = torch.rand(1, 1, 256, 256)
expected = F.ogs_shrink2d(y, 0.02, iters=5)

def interrupt(after):
    threading.Timer(after, os.kill, (os.getpid(), signal.SIGINT)).start()

for trial in range(40):
    deadline = time.monotonic() + 20
    try:
        interrupt(0.002 + 0.0002 * trial)
        while time.monotonic() < deadline:
            assert torch.equal(F.ogs_shrink2d(y, 0.02, iters=5), expected)
        raise SystemExit("Ctrl-C was swallowed")
    except KeyboardInterrupt:
        pass

# Each of these would take minutes, and the test's time limit is far less than all of them.
row = torch.rand(1 << 18)
for layer, data in ((F.gstv1d, row), (F.mtvd1d, row[:30_000]), (F.ogstv2d, y[..., :100, :100])):
    layer(data, 0.1, iters=500)
    try:
        interrupt(0.3)
        layer(data, 0.1, iters=5_000_000)
    except KeyboardInterrupt:
        print("interrupted")
"""


@needs_linux
@pytest.mark.parametrize("limit", ["1", "64"])
def test_ctrl_c_is_never_lost(limit):
    assert python(INTERRUPTED, OMP_THREAD_LIMIT=limit).split() == 3 * ["interrupted"]


@needs_linux
@pytest.mark.parametrize("imported", ["before the fork", "after the fork"])
def test_a_forked_child_can_make_the_first_call(imported):
    code = f"""
import os, signal, torch
{"import torch_ogstv" if imported == "before the fork" else ""}
torch.set_num_threads(2)
y = torch.rand(100, 300)
torch.rand(1_000_000).sum()
if os.fork() == 0:
    signal.alarm(200)
    import torch_ogstv
    print(torch_ogstv.functional.tv1d(y, 0.1).shape == y.shape, flush=True)
    os._exit(0)
os.wait()
"""
    assert python(code, imports="") == "True"


@needs_linux
def test_calls_start_no_threads():
    code = """
import os
torch.set_num_threads(32)
y = torch.rand(300, 300)
seen = []
for call in range(3):
    for size in (300, 140, 40):
        F.ogstv2d(y[:size], 0.02, iters=2)
        seen.append(set(os.listdir("/proc/self/task")))
print(len(set.union(*seen) - seen[0]))
"""
    assert python(code, OMP_WAIT_POLICY="passive") == "0"


def test_the_pool_works_after_the_main_thread_has_ended():
    code = """
import threading
from torch_ogstv._kernels.cpu import launch
launch._openmp = lambda: None
y = torch.rand(400, 500)

def late():
    threading.main_thread().join()
    torch.set_num_threads(2)
    print(torch.equal(F.tv1d(y, 0.1), expected))

expected = F.tv1d(y, 0.1)
threading.Thread(target=late).start()
"""
    assert python(code) == "True"


def test_without_numbas_compiler_the_portable_kernels_serve():
    code = "print(F.tv1d(torch.tensor([0.0, 1.0]), 0.25).tolist(), F.tv2d(torch.eye(2), 9.0).std())"
    levels, spread = python(code, NUMBA_DISABLE_JIT="1").split(" tensor")
    assert levels == "[0.25, 0.75]"
    assert float(spread.strip("()")) < 1e-3


def test_import_is_light_and_the_environment_can_choose_the_kernels():
    code = """
import sys
F.ogstv2d(torch.rand(5, 5), 0.1)
print(*{"numba", "triton", "deepinv", "torchvision", "PIL", "torch._dynamo"} & set(sys.modules))
"""
    assert python(code, TORCH_OGSTV_KERNELS="portable") == ""
