"""Peak memory, and the time of a tiny call and of a first one."""

import os
import subprocess
import sys
import tempfile
from functools import partial

import torch

import torch_ogstv.functional as F

from .degrade import header, row
from .timing import measure, seconds


def _python(code: str, **environment: str) -> list[float]:
    output = subprocess.check_output(
        [sys.executable, "-c", code], env=os.environ | environment, text=True
    )
    return [float(word) for word in output.split()]


_PEAK = """
import torch, torch_ogstv.functional as F
{imports}
def status(key):
    return 1024 * int(open("/proc/self/status").read().split(key + ":")[1].split()[0])
def run(y):
    x = {call}
    if y.requires_grad:
        x.sum().backward()
run(torch.rand({small}, device="{device}", requires_grad={train}))
y = torch.rand({shape}, device="{device}", requires_grad={train})
if y.is_cuda:
    before = torch.cuda.memory_allocated()
    run(y)
    print((torch.cuda.max_memory_allocated() - before) / y.nbytes)
else:
    open("/proc/self/clear_refs", "w").write("5")
    before = status("VmRSS")
    run(y)
    print((status("VmHWM") - before) / y.nbytes)
"""


def memory(device: torch.device) -> None:
    """Needs Linux. The allocator returns freed memory at once, so only live tensors count."""
    header("peak memory at 1024² or 128³, in inputs", "inference", "training")
    for name, imports, call in (
        ("`tv2d`, 20 steps", "", "F.tv2d(y, 0.08, iters=20)"),
        ("`ogstv2d`, 20 steps", "", "F.ogstv2d(y, 0.015, iters=20)"),
        ("`ogstv2d`, by default", "", "F.ogstv2d(y, 0.015)"),
        ("`ogstv2d`, `tol=1e-3`", "", "F.ogstv2d(y, 0.015, tol=1e-3)"),
        ("`tv3d`, by default", "", "F.tv3d(y, 0.06)"),
        ("`tv3d`, by default, at five times the `lam`", "", "F.tv3d(y, 0.3)"),
        ("`tv3d`, 20 steps", "", "F.tv3d(y, 0.06, iters=20)"),
        (
            "deepinv's `TVDenoiser`, 20 steps",
            "import deepinv",
            "deepinv.models.TVDenoiser(n_it_max=20, crit=0)(y, 0.08)",
        ),
    ):
        small, shape = ((32,) * 3, (128,) * 3) if "3d" in call else ((160, 160), (1024, 1024))
        fields = {
            "imports": imports,
            "call": call,
            "small": (1, 1, *small),
            "shape": (1, 1, *shape),
        }
        codes = (_PEAK.format(train=train, device=device, **fields) for train in (False, True))
        row(name, *(f"{_python(code, MALLOC_MMAP_THRESHOLD_='65536')[0]:.1f}" for code in codes))


_FIRST_CALL = """
import time, torch
torch.manual_seed(0)  # Other data may need more steps, and so another kernel.
y = torch.rand(32, 32, device="{device}")
start = time.perf_counter()
import torch_ogstv.functional as F
imported = time.perf_counter()
F.{name}(y, 0.1).cpu()
print(imported - start, time.perf_counter() - imported)
"""


_FIRST_STEP = """
import time, torch, torch_ogstv
layer = torch_ogstv.OGSTV2d(lam=0.015, iters=10, channels=16, learn=("lam",))
network = torch.nn.Sequential(torch.nn.Conv2d(3, 16, 3), layer).to("{device}")
start = time.perf_counter()
network(torch.rand(8, 3, 64, 64, device="{device}")).square().mean().backward()
layer.raw_lam.grad.cpu()
print(time.perf_counter() - start)
"""


def _cold_and_warm(code: str) -> tuple[list[float], list[float]]:
    with tempfile.TemporaryDirectory() as cache:
        folders = {"NUMBA_CACHE_DIR": cache, "TRITON_CACHE_DIR": cache}
        return _python(code, **folders), _python(code, **folders)


def overheads(device: torch.device) -> None:
    header(
        "overhead", "a default call on 32 samples or 8×8", "first call, cold cache", "warm cache"
    )
    imports = []
    for name, lam in {
        "tv1d": 0.5,
        "gstv1d": 0.2,
        "mtvd1d": 0.5,
        "tv2d": 0.1,
        "ogstv2d": 0.02,
    }.items():
        y = torch.randn(32) if name.endswith("1d") else torch.rand(8, 8)
        cold, warm = _cold_and_warm(_FIRST_CALL.format(name=name, device=device))
        imports.append(warm[0])
        job = partial(getattr(F, name), y.to(device), lam)
        job()
        row(f"`{name}`", measure(job)[0], seconds(cold[1]), seconds(warm[1]))
    cold, warm = _cold_and_warm(_FIRST_STEP.format(device=device))
    row("the README's network, forward and backward", "", seconds(cold[0]), seconds(warm[0]))
    print(f"\nImporting the package takes {seconds(sorted(imports)[2])} after PyTorch.")
