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
from torch_ogstv import _kernels, _ops
from torch_ogstv._ops.admm import admm_backward
from torch_ogstv._terms.bundles import tensors
from torch_ogstv._terms.differences import laplacian_spectrum
from torch_ogstv._terms.operands import Bands, Dual, Smoother, Split, Steps
from torch_ogstv._terms.penalty import Penalty, RowPenalty
from torch_ogstv._terms.windows import Windows

from .degrade import header, noisy, photograph, row
from .races import steps_signal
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

    header("kernel", "time", "a copy of its operands and results", "ratio")
    for name, job in _kernel_jobs(device).items():
        moved = sum(part.nbytes for part in tensors((job.args, job())))
        source = y.new_ones(moved // 8)
        ours, copy = measure(job, partial(source.clone().copy_, source))
        row(name, ours, copy, f"{ours.median / copy.median:.1f}")


def _kernel_jobs(device: torch.device) -> dict[str, partial[Any]]:
    def field(components: int) -> Tensor:
        return torch.randn(1, components, 1, 512, 512, device=device)

    rows = steps_signal(512, 1024).to(device)
    floats = rows.float()
    lam = rows.new_ones(512, 1)
    bands = Bands(rows[:, 1:].sin(), rows.cos() + 3, rows[:, 1:].cos())
    one = floats.new_full((1,), 0.1)
    row_penalty = RowPenalty(one.expand(512), None, None, size=3)
    extent = (1, 512, 512)
    groups = Penalty(one, None, Windows((1, 3, 3), None, False), coupled=1, extent=extent)
    lengths = Penalty(one, None, Windows((1, 1, 1), None, False), coupled=2, extent=extent)
    x = field(1)
    split, kernels = Split(field(2), field(2)), _kernels.trusted(x.device)
    return {
        "tridiagonal solve": partial(_ops.tridiagonal, bands, rows),
        "exact TV": partial(_ops.tv, rows, lam),
        "segment means": partial(_ops.segment_mean, rows, _ops.tv(rows, lam)[1] != 0),
        "30 GS-TV steps": partial(
            _ops.gstv, floats, floats.clone(), row_penalty, one.expand(512, 30)
        ),
        "shrinkage step": partial(kernels.shrink, x, field(1), groups),
        "20 TV steps": partial(
            kernels.fista, x, Dual(0 * split.v, 0 * split.v), lengths, Steps(0, 20)
        ),
        "ADMM's solve": partial(_ops.smooth, x, Smoother(one, laplacian_spectrum(x, 2)), 2),
        "ADMM's threshold": partial(_ops.admm, x, field(1), split, lengths, None, 1.8),
        "ADMM's group step": partial(_ops.admm, x, field(1), split, groups, one, 1.8),
        "its gradient": partial(
            admm_backward, x, field(2), field(2), field(2), field(2), groups, one, 1.8
        ),
    }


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
    header("cost, over that with K = 3", *(f"K = {size}" for size in sizes[1:]))
    for layer in (F.ogs_shrink2d, F.ogstv2d):
        base, *others = measure(
            *(partial(layer, y, 0.1 / size**2, size, iters=20) for size in sizes)
        )
        row(f"`{layer.__name__}`", *(f"{other.median / base.median:.1f}" for other in others))


def nonconvexity(device: torch.device) -> None:
    image = noisy(photograph(), 0.1).to(device)
    rows = steps_signal(512, 1024).to(device, torch.float32)
    header("a default call", "convex", "`nonconvexity=0.4`", "ratio")
    calls: list[tuple[Callable[..., Tensor], str, Tensor, float]] = [
        (F.ogstv2d, "512²", image, 0.015),
        (F.ogstv2d, "256²", image[..., ::2, ::2].contiguous(), 0.015),
        (F.ogstv2d, "64²", image[..., ::8, ::8].contiguous(), 0.015),
        (F.tv2d, "512²", image, 0.08),
        (F.ogs_shrink2d, "512²", image.diff(dim=-1, prepend=image[..., :1]), 0.03),
        (F.gstv1d, "512×1024", rows, 0.3),
    ]
    for layer, size, y, lam in calls:
        convex, enhanced = measure(partial(layer, y, lam), partial(layer, y, lam, nonconvexity=0.4))
        row(
            f"`{layer.__name__}`, {size}",
            convex,
            enhanced,
            f"{enhanced.median / convex.median:.1f}",
        )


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
