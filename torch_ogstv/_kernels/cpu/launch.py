"""Running a kernel on tensors, over ``torch.get_num_threads()`` threads.

Numba's own thread pools do not survive ``fork`` or calls from two threads. So kernels are serial
functions of a range of tasks, and the ranges are dealt out here.
"""

import ctypes
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[Any]

# About 0.1 ms of arithmetic: below this, waking another thread costs more than it saves.
_WORK_PER_THREAD = 50_000
_Callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_EMPTY: dict[torch.dtype, Array] = {
    torch.float32: np.empty(0, np.float32),
    torch.float64: np.empty(0, np.float64),
}
_forked = False


def array(tensor: Tensor) -> Array:
    """A contiguous array that shares the tensor's memory where it can."""
    return tensor.contiguous().numpy(force=True)


def flat(tensor: Tensor | None, like: Tensor) -> Array:
    """A flat `array`. An absent operand is an empty one, so that it needs no second compilation."""
    return _EMPTY[like.dtype] if tensor is None else array(tensor).ravel()


def launch(kernel: Callable[..., None], tasks: int, work: int, *args: object) -> None:
    """Call ``kernel(first, last, *args)`` on ranges that cover ``range(tasks)``.

    ``work`` is the total cost, roughly in samples passed over.
    """
    threads = min(torch.get_num_threads(), tasks, work // _WORK_PER_THREAD)
    if threads <= 1:
        kernel(0, tasks, *args)
        return

    # Whichever thread is free takes the next range, so none is left if a thread fails to come.
    ranges = iter([(tasks * i // threads, tasks * (i + 1) // threads) for i in range(threads)])
    errors: list[BaseException] = []

    def worker(_: object = None) -> None:
        try:
            for first, last in ranges:
                kernel(first, last, *args)
        except BaseException as error:
            errors.append(error)

    if (parallel := _openmp()) is not None and not _forked:
        parallel(_Callback(worker), None, threads, 0)
    else:
        others = [_pool().submit(worker) for _ in range(threads - 1)]
        worker()
        for other in others:
            other.result()
    if errors:
        raise errors[0]


@functools.cache
def _openmp() -> Callable[..., None] | None:
    """The entry to PyTorch's own OpenMP threads, if it has them.

    They spin for a while after each PyTorch operation, and would take the cores from any others.
    """
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = [_Callback, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torch_ogstv")


def _after_fork() -> None:
    """A child has none of its parent's threads, and OpenMP would wait for them for ever."""
    global _forked
    _forked = True
    _pool.cache_clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
