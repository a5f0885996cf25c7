"""Our layers against the machine, and against themselves on awkward input."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torch_ogstv.functional as F
from torch_ogstv import _ops
from torch_ogstv._kernels.portable.smooth import laplacian_spectrum

from .degrade import header, noisy, row
from .races import photograph, steps_signal
from .timing import Job, measure, seconds


def machine(device: torch.device) -> None:
    y = noisy(photograph(), 0.1).to(device)
    header("one ADMM step, 512²", "time", "one FFT pair", "ratio")
    for size, strength in ((1, 0.08), (3, 0.015)):
        jobs: list[Job] = [
            partial(F.ogstv2d, y, strength, size, rho=1.0, iters=steps) for steps in (5, 35)
        ]
        short, long, pair = measure(*jobs, lambda: torch.fft.irfft2(torch.fft.rfft2(y)), rounds=5)
        step = (long.median - short.median) / 30
        row(f"groups of {size}×{size}", seconds(step), pair, f"{step / pair.median:.1f}")

    def field(components: int) -> Tensor:
        return torch.randn(1, components, 1, 512, 512, device=device)

    one, rows = y.new_full((1,), 0.1), steps_signal(512, 1024).to(device)
    x, bias, target, v, out = field(1), field(1), field(2), field(2), field(2)
    geometry = ([1, 3, 3], 1, [1, 512, 512], 1.8)
    lam, floats, bands = (
        rows.new_ones(512, 1),
        rows.float(),
        [rows[:, 1:].sin(), rows.cos() + 3, rows[:, 1:].cos()],
    )
    kernels: dict[str, tuple[Any, ...]] = {
        "tridiagonal solve": (_ops.tridiagonal, *bands, rows),
        "exact TV": (_ops.tv, rows, lam),
        "segment means": (_ops.rules.segment_mean, rows, _ops.tv(rows, lam)[1] != 0),
        "30 GS-TV steps": (
            _ops.gstv,
            floats,
            floats.clone(),
            one.expand(512),
            None,
            None,
            one.expand(512, 30),
            3,
        ),
        "shrinkage step": (_ops.shrink, x, bias, one, None, None, [1, 3, 3], False),
        "20 TV steps": (_ops.fista, x, 0 * v, 0 * v, one, None, 2, False, 0, 20),
        "ADMM's solve": (_ops.smooth, x, one, laplacian_spectrum(x, 2), 2),
        "ADMM's threshold": (
            _ops.admm,
            x,
            bias,
            target,
            v,
            one,
            None,
            None,
            None,
            [1, 1, 1],
            2,
            *geometry[2:],
        ),
        "ADMM's group step": (_ops.admm, x, bias, target, v, one, None, None, one, *geometry),
        "its gradient": (
            _ops.rules.admm_backward,
            x,
            target,
            field(2),
            v,
            out,
            one,
            None,
            None,
            one,
            *geometry,
        ),
    }
    header("kernel", "time", "a copy of its operands and results", "ratio")
    for name, (kernel, *args) in kernels.items():
        results = kernel(*args)
        moved = [*args, *(results if isinstance(results, tuple) else [results])]
        source = y.new_ones(sum(part.nbytes for part in moved if isinstance(part, Tensor)) // 8)
        ours, copy = measure(partial(kernel, *args), partial(source.clone().copy_, source))
        row(name, ours, copy, f"{ours.median / copy.median:.1f}")


def cliffs(device: torch.device) -> None:
    def compare(
        name: str, layer: Callable[..., Tensor], lam: float, usual: Tensor, cases: dict[str, Any]
    ) -> None:
        cells = []
        for case in cases.values():
            y, strength = (
                (case, lam)
                if isinstance(case, Tensor)
                else (usual, lam * (0.5 + torch.rand(case)).to(usual))
            )
            base, other = measure(
                partial(layer, usual, lam), partial(layer, y.to(usual), strength), rounds=2
            )
            cells.append(f"{other.median / y.numel() / (base.median / usual.numel()):.1f}")
        row(f"`{name}`", *cells)

    rows, ramp = steps_signal(512, 1024).to(device, torch.float32), torch.linspace(0, 1, 1 << 19)
    signals = {
        "ten times the rows": steps_signal(5120, 1024),
        "one long row": rows.flatten(),
        "a `lam` map": (512, 1023),
        "ramps": ramp[::512].repeat(512, 1),
        "one long ramp": ramp,
        "constant": torch.ones_like(rows),
    }
    header("cost per sample, over that at 512×1024", *signals)
    compare("tv1d", F.tv1d, 1.0, rows, signals)
    compare("gstv1d", partial(F.gstv1d, iters=30), 0.3, rows, signals)

    y = noisy(photograph(), 0.1).to(device)
    images = {
        "1620²": noisy(photograph().repeat(1, 1, 4, 4)[..., :1620, :1620], 0.1),
        "509² (prime)": y[..., :509, :509].contiguous(),
        "521² (prime)": y.repeat(1, 1, 2, 2)[..., :521, :521].contiguous(),
        "a `lam` map": tuple(y.shape),
        "a ramp": ramp[::2].view(y.shape),
        "constant": torch.ones_like(y),
    }
    header("cost per pixel, over that at 512²", *images)
    for layer, lam in ((F.tv2d, 0.08), (F.ogstv2d, 0.015), (F.ogs_shrink2d, 0.02)):
        compare(layer.__name__, partial(layer, iters=20), lam, y, images)

    sizes = (3, 5, 9, 15)
    header("cost, over that with K = 3", *(f"K = {size}" for size in sizes[1:]), "one thread")
    for layer in (F.ogs_shrink2d, F.ogstv2d):
        base, *others = measure(
            *(partial(layer, y, 0.1 / size**2, size, iters=20) for size in sizes)
        )
        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        others += measure(partial(layer, y, 0.1 / 9, iters=20))
        torch.set_num_threads(threads)
        row(f"`{layer.__name__}`", *(f"{other.median / base.median:.1f}" for other in others))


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
run(torch.rand(1, 1, 80, 80, device="{device}", requires_grad={train}))
y = torch.rand(1, 1, 1024, 1024, device="{device}", requires_grad={train})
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
    header("peak memory at 1024², in inputs", "inference", "training")
    for name, imports, call in (
        ("`tv2d`, 20 steps", "", "F.tv2d(y, 0.08, iters=20)"),
        ("`ogstv2d`, 20 steps", "", "F.ogstv2d(y, 0.015, iters=20)"),
        ("`ogstv2d`, `tol=1e-3`", "", "F.ogstv2d(y, 0.015, tol=1e-3)"),
        (
            "deepinv's `TVDenoiser`, 20 steps",
            "import deepinv",
            "deepinv.models.TVDenoiser(n_it_max=20, crit=0)(y, 0.08)",
        ),
    ):
        codes = (
            _PEAK.format(imports=imports, call=call, train=train, device=device)
            for train in (False, True)
        )
        row(name, *(f"{_python(code, MALLOC_MMAP_THRESHOLD_='65536')[0]:.0f}" for code in codes))


_FIRST_CALL = """
import time, torch
y = torch.rand(32, 32, device="{device}")
start = time.perf_counter()
import torch_ogstv.functional as F
imported = time.perf_counter()
F.{name}(y, 0.1).cpu()
print(imported - start, time.perf_counter() - imported)
"""


def overheads(device: torch.device) -> None:
    header("overhead", "a call on 8×8, one step", "first call, cold cache", "warm cache")
    y, imports = torch.rand(8, 8, device=device), []
    for name in ("tv1d", "gstv1d", "tv2d", "ogstv2d"):
        with tempfile.TemporaryDirectory() as cache:
            code = _FIRST_CALL.format(name=name, device=device)
            cold, warm = (
                _python(code, NUMBA_CACHE_DIR=cache, TRITON_CACHE_DIR=cache) for _ in range(2)
            )
        imports.append(warm[0])
        job = partial(getattr(F, name), y, 0.1, iters=1)
        job()
        row(f"`{name}`", measure(job)[0], seconds(cold[1]), seconds(warm[1]))
    print(f"\nImporting the package takes {seconds(sorted(imports)[2])} after PyTorch.")
