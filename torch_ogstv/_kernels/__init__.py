"""Three sets of kernels with the same signatures, and the choice between them.

Every tensor that a kernel takes or returns has the batch as its first axis. A gradient whose
operand is absent comes back with shape ``(B, 0)``. The fast sets are imported on first use.
"""

import contextlib
import functools
import importlib
import importlib.util
import os
import threading
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import TypeVar

import torch

from .._warning import warn
from . import forks, portable, trial

__all__ = [
    "for_device",
    "forks",
    "portable",
    "portable_forced",
    "portable_kernels",
    "served",
    "trusted",
]

Result = TypeVar("Result")


def _portable_requested() -> bool:
    choice = os.environ.get("TORCH_OGSTV_KERNELS") or "fast"
    if choice not in ("fast", "portable"):
        raise ValueError(f"TORCH_OGSTV_KERNELS is {choice!r}; set it to 'fast' or 'portable'.")
    return choice == "portable"


# Not thread-local: CUDA runs the backward pass on threads of its own.
_always_portable = _portable_requested()
_open_blocks = 0  # of `portable_kernels`, which threads may leave in any order
_lock = threading.Lock()
_trusted: dict[torch.device, ModuleType] = {}


@contextlib.contextmanager
def portable_kernels() -> Iterator[None]:
    """Run every layer on the plain PyTorch kernels inside this block, in all threads.

    Setting the environment variable ``TORCH_OGSTV_KERNELS=portable`` does the same for a whole
    program.

    Example:
        >>> import torch, torch_ogstv
        >>> with torch_ogstv.portable_kernels():
        ...     torch_ogstv.functional.tv1d(torch.tensor([0.0, 1.0]), 0.2)
        tensor([0.2000, 0.8000])
    """
    global _open_blocks
    with _lock:
        _open_blocks += 1
    try:
        yield
    finally:
        with _lock:
            _open_blocks -= 1


def portable_forced() -> bool:
    return _always_portable or _open_blocks > 0


def for_device(device_type: str) -> ModuleType:
    """The set of kernels that runs on this type of device."""
    return portable if portable_forced() else _fastest(device_type)


def trusted(device: torch.device) -> ModuleType:
    """`for_device`, unless those kernels have failed on this device, in use or in a GPU's trial."""
    kernels = for_device(device.type)
    if kernels is portable or device in _trusted:
        return portable if kernels is portable else _trusted[device]
    if device.type != "cuda":
        return kernels
    if torch.cuda.is_current_stream_capturing():  # A trial would read values back.
        return portable
    fault = trial.fault_of(kernels, device)
    if fault is not None:
        _give_up(device, fault)
    return _trusted.setdefault(device, kernels)


def served(device: torch.device, job: Callable[[ModuleType], Result]) -> Result:
    """``job(kernels)``, which must leave its operands as they are, with the best that work."""
    kernels = trusted(device)
    try:
        return job(kernels)
    except Exception as error:  # Numba, Triton, their compilers and the driver each have their own.
        if kernels is portable or isinstance(error, (MemoryError, torch.OutOfMemoryError)):
            raise
        fault = trial.described(error)
    result = job(portable)  # If this fails too, the kernels were not to blame.
    _give_up(device, fault)
    return result


def _give_up(device: torch.device, fault: str) -> None:
    if _trusted.get(device) is not portable:
        _trusted[device] = portable
        _warn(device.type, f"do not work on {device}", fault)


def _warn(device_type: str, what: str, fault: str) -> None:
    message = f"{what}, so slower ones will serve: {fault}"
    if "C compiler" in fault:
        message += " Triton needs a C compiler, such as gcc; install one, or name it in CC."
    warn(f"The {'Numba' if device_type == 'cpu' else 'Triton'} kernels {message}")


@functools.cache
def _fastest(device_type: str) -> ModuleType:
    try:
        if device_type == "cpu":
            available = not importlib.import_module("numba").config.DISABLE_JIT
        else:
            available = device_type == "cuda" and importlib.util.find_spec("triton") is not None
        return importlib.import_module(f"{__name__}.{device_type}") if available else portable
    except Exception as error:
        _warn(device_type, "cannot be imported", trial.described(error))
        return portable
