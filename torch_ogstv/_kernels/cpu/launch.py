"""Running a kernel on tensors, over ``torch.get_num_threads()`` threads.

Numba's own thread pools do not survive ``fork`` or calls from two threads. So kernels are serial
functions of a range of tasks, and `team` deals out the ranges.
"""

import contextlib
import ctypes
import functools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..forks import forked
from .jit import Kernel
from .team import Team

Array = NDArray[Any]

# Work is counted in samples passed over, at about a nanosecond each.
_WORK_PER_THREAD = 8_000  # Below this, a thread's share takes no longer than handing it over.
_WORK_PER_POOLED_THREAD = 750_000  # Python's threads have to be woken, and take turns at its lock.
_RANGES_PER_POOLED_THREAD = 4  # so that none waits for one that shares its core with PyTorch's
_WORK_PER_LAUNCH = 100_000_000  # for each thread. Ctrl-C is seen between launches.

_EMPTY: dict[torch.dtype, Array] = {
    torch.float32: np.empty(0, np.float32),
    torch.float64: np.empty(0, np.float64),
}


class _OpenMP(NamedTuple):
    """The addresses of its functions."""

    parallel: int
    thread_number: int


def array(tensor: Tensor) -> Array:
    """A contiguous array that shares the tensor's memory where it can."""
    return tensor.contiguous().numpy(force=True)


def flat(tensor: Tensor | None, like: Tensor) -> Array:
    """A flat `array`. An absent operand is an empty one, so that it needs no second compilation."""
    return _EMPTY[like.dtype] if tensor is None else array(tensor).ravel()


def short_runs(count: int, work: int) -> list[range]:
    """Cut ``count`` steps into launches. ``work`` is that of one step of one task."""
    longest = max(_WORK_PER_LAUNCH // max(work, 1), 1)
    return [range(first, min(first + longest, count)) for first in range(0, count, longest)]


def threads_for(work: int) -> int:
    """How many threads this much work is worth."""
    least = _WORK_PER_POOLED_THREAD if _shared_threads() is None else _WORK_PER_THREAD
    return max(min(torch.get_num_threads(), work // least), 1)


def launch(kernel: Kernel, tasks: int, work: int, *args: object) -> None:
    """Run ``kernel`` on ranges that cover ``range(tasks)``. ``work`` is that of all the tasks."""
    Launcher(kernel, tasks, work)(*args)


class Launcher:
    """`launch`, for any number of calls from one thread."""

    def __init__(self, kernel: Kernel, tasks: int, work: int) -> None:
        self.threads = threads = max(min(threads_for(work), tasks), 1)
        parts = min(work // (threads * _WORK_PER_LAUNCH) + 1, max(tasks // threads, 1))
        openmp = None if threads == 1 else _shared_threads()
        self.kernel: Any = kernel
        self.pooled = threads > 1 and openmp is None
        ranges = min(_RANGES_PER_POOLED_THREAD * threads, tasks) if self.pooled else threads
        self.claims = np.zeros(ranges, np.int64)
        # The team is always whole. At any change of its size, OpenMP would start new threads.
        shared = (self.claims, *(openmp or (0, 0)), torch.get_num_threads())
        self.teams = [
            Team(tasks * part // parts, tasks * (part + 1) // parts, *shared)
            for part in range(parts)
        ]

    def __call__(self, *args: object) -> None:
        for team in self.teams:
            self.claims.fill(0)
            if self.pooled:
                _run_in_pool(self.kernel, team, args, self.threads)
            else:
                self.kernel(team, *args)


def _run_in_pool(kernel: Any, team: Team, args: tuple[object, ...], threads: int) -> None:
    others = []
    # A pool takes no work once the main thread has ended. This thread then claims every range.
    with contextlib.suppress(RuntimeError):
        for _ in range(threads - 1):
            others.append(_pool(os.getpid()).submit(kernel, team, *args))
    kernel(team, *args)
    for other in others:
        if not other.cancel():  # One that has not started would find every range claimed.
            other.result()


def _shared_threads() -> _OpenMP | None:
    """``None`` where the pool has to serve, as it does on Windows."""
    return None if forked() else _openmp()


@functools.cache
def _openmp() -> _OpenMP | None:
    """PyTorch's own OpenMP, if it has one.

    Its threads spin for a while after each operation, and would take the cores from any others.
    """
    try:
        library = ctypes.CDLL(torch._C.__file__)
        functions = (library.GOMP_parallel, library.omp_get_thread_num)
    except (OSError, AttributeError):
        return None
    return _OpenMP(*(ctypes.cast(x, ctypes.c_void_p).value or 0 for x in functions))


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A forked child needs a pool of its own."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torch_ogstv")
