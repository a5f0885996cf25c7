"""Timing two ways of doing one job, side by side."""

import platform
import statistics
import time
from collections.abc import Callable
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .degrade import gap

Job = Callable[[], object]


class Timing(NamedTuple):
    median: float
    spread: float  # half the range between the quartiles, over the median

    def __str__(self) -> str:
        return f"{seconds(self.median)} ±{self.spread:.0%}"


def seconds(value: float) -> str:
    scale, unit = (1, "s") if value >= 1 else (1e3, "ms") if value >= 1e-3 else (1e6, "µs")
    return f"{float(f'{value * scale:.3g}'):g} {unit}"


def once(job: Job) -> float:
    start = time.perf_counter()
    job()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start


def measure(*jobs: Job, rounds: int = 3) -> list[Timing]:
    """Time the jobs by turns, so that a change in the machine's load falls on all of them."""
    samples: list[list[float]] = [[] for _ in jobs]
    for _ in range(rounds):
        for job, times in zip(jobs, samples, strict=True):
            first = once(job)
            # A quick job's first run pays for what the one before left in the caches.
            times += (
                [first]
                if first > 0.3
                else [once(job) for _ in range(min(int(0.15 / first) + 1, 200))]
            )
    quartiles = (statistics.quantiles(times, method="inclusive") for times in samples)
    return [Timing(middle, (high - low) / (2 * middle)) for low, middle, high in quartiles]


def require(error: float, limit: float, what: str) -> None:
    """A result is timed only once it is right."""
    if not error <= limit:
        raise SystemExit(f"{what} is off by {error:.2g}, over the limit of {limit:.2g}.")


def fewest_steps(
    solve: Callable[[int], Any], minimiser: Tensor, start: int, curve: list[tuple[float, float]]
) -> Job:
    """The shortest run, to within 5%, that ends at an RMS of 1e-3 from the minimiser."""

    def close(steps: int) -> bool:
        results = []
        time = once(lambda: results.append(solve(steps)))
        curve.append((time, gap(results[0], minimiser)))
        return curve[-1][1] <= 1e-3

    for steps in (1, 16):  # Short and long runs load different kernels.
        solve(steps)
    low, high = 0, start
    while not close(high):
        low, high = high, 2 * high
        require(high, 1 << 13, "A solver's count of steps")
    while high - low > max(high // 20, 1):
        middle = (low + high) // 2
        low, high = (low, middle) if close(middle) else (middle, high)
    return partial(solve, high)


def describe_machine(device: torch.device) -> str:
    name, info = platform.processor(), Path("/proc/cpuinfo")
    if device.type == "cuda":
        name = torch.cuda.get_device_name(device)
    elif info.exists():
        lines = (line for line in info.read_text().splitlines() if line.startswith("model name"))
        name = next(lines, f":{name}").split(":")[1].strip()
    packages = ("torch", "numba", "numpy", "scipy", "scikit-image", "deepinv", "prox-tv")
    installed = {
        package.name.replace("_", "-"): package.version for package in metadata.distributions()
    }
    versions = ", ".join(f"{name} {installed[name]}" for name in packages if name in installed)
    threads, python = torch.get_num_threads(), platform.python_version()
    return f"{name}, {threads} threads; Python {python}, {versions}."
