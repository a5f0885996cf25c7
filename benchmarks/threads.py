"""What a second thread gains, and how the work would be shared between many."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from unittest import mock

import torch

import torch_ogstv.functional as F
from torch_ogstv._kernels.cpu import launch

from .degrade import header, noisy, photograph, row
from .timing import Job, measure

_MANY = 32


@contextmanager
def _using(threads: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _shares(job: Job) -> list[int]:
    """For each kernel, how many of `_MANY` threads would have work in its largest launch."""
    shares: dict[object, int] = {}
    run = launch.Launcher.__call__

    def record(launcher: launch.Launcher, *args: object) -> None:
        shares[launcher.kernel] = max(shares.get(launcher.kernel, 0), launcher.threads)
        run(launcher, *args)

    with (
        mock.patch.object(torch, "get_num_threads", return_value=_MANY),
        mock.patch.object(launch, "_openmp", return_value=None),
        mock.patch.object(launch, "_WORK_PER_POOLED_THREAD", launch._WORK_PER_THREAD),
        mock.patch.object(launch.Launcher, "__call__", record),
    ):
        job()
    return sorted(shares.values())


def pool(device: torch.device) -> None:
    """With the Python pool that serves on Windows."""
    images = {side: torch.rand(side, side, device=device) for side in (160, 256, 512, 1024)}
    jobs: dict[str, Job] = {}
    for side, y in images.items():
        jobs[f"`tv2d`, {side}², 100 steps"] = partial(F.tv2d, y, 0.03, iters=100)
        jobs[f"`ogstv2d`, {side}², 20 steps"] = partial(F.ogstv2d, y, 0.03, iters=20)
    planes, rows = torch.rand(512, 32, 32, device=device), torch.rand(64, 20_000, device=device)
    jobs["`ogstv2d`, 512 planes of 32², 10 steps"] = partial(F.ogstv2d, planes, 0.03, iters=10)
    jobs["`tv1d`, 64×20,000"] = partial(F.tv1d, rows, 0.1)
    header("with the pool", "one thread", "two, over that", "eight, over that")
    with mock.patch.object(launch, "_openmp", return_value=None):
        for name, job in jobs.items():
            job()
            alone, *others = measure(*(_using(count)(job) for count in (1, 2, 8)), rounds=5)
            row(name, alone, *(f"{x.median / alone.median:.2f}" for x in others))


def threads(device: torch.device) -> None:
    y = noisy(photograph(), 0.1).to(device)
    header(
        "512², 30 steps", "one thread", "all", "gain", f"tasks of each kernel, at {_MANY} threads"
    )
    for layer, lam in ((F.tv2d, 0.08), (F.ogstv2d, 0.015), (F.ogs_shrink2d, 0.02)):
        job = partial(layer, y, lam, iters=30)
        shares = ", ".join(map(str, _shares(job)))
        alone, together = measure(_using(1)(job), job, rounds=5)
        row(
            f"`{layer.__name__}`", alone, together, f"{alone.median / together.median:.1f}×", shares
        )
