"""Three sets of kernels with the same signatures, and the choice between them.

Every tensor that a kernel takes or returns has the batch as its first axis. A gradient whose
operand is absent comes back with shape ``(B, 0)``. The fast sets are imported on first use.
"""

import contextlib
import functools
import importlib
import importlib.util
import os
from collections.abc import Iterator
from types import ModuleType

import torch

from .._warning import warn
from . import forks, portable, trial

__all__ = ["for_device", "forks", "portable", "portable_forced", "portable_kernels", "trusted"]


def _portable_requested() -> bool:
    choice = os.environ.get("TORCH_OGSTV_KERNELS") or "fast"
    if choice not in ("fast", "portable"):
        raise ValueError(f"TORCH_OGSTV_KERNELS is {choice!r}; set it to 'fast' or 'portable'.")
    return choice == "portable"


# Not thread-local: CUDA runs the backward pass on threads of its own.
_forced = _portable_requested()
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
    global _forced
    previous = _forced
    _forced = True
    try:
        yield
    finally:
        _forced = previous


def portable_forced() -> bool:
    return _forced


def for_device(device_type: str) -> ModuleType:
    """The set of kernels that runs on this type of device."""
    return portable if _forced else _fastest(device_type)


def trusted(device: torch.device) -> ModuleType:
    """`for_device`, unless those kernels have failed their trial on this GPU."""
    kernels = for_device(device.type)
    if kernels is portable or device.type != "cuda":
        return kernels
    if device not in _trusted:
        if torch.cuda.is_current_stream_capturing():  # A trial would read values back.
            return portable
        _trusted[device] = _after_trial(kernels, device)
    return _trusted[device]


def _after_trial(kernels: ModuleType, device: torch.device) -> ModuleType:
    fault = trial.fault_of(kernels, device)
    if fault is None:
        return kernels
    warn(f"The Triton kernels do not work on {device}, so slower ones will serve: {fault}")
    return portable


@functools.cache
def _fastest(device_type: str) -> ModuleType:
    if device_type == "cpu":
        available = not importlib.import_module("numba").config.DISABLE_JIT
    else:
        available = device_type == "cuda" and importlib.util.find_spec("triton") is not None
    if not available:
        return portable
    try:
        return importlib.import_module(f"{__name__}.{device_type}")
    except Exception as error:
        if device_type == "cpu":
            raise
        warn(f"The Triton kernels cannot be imported, so slower ones will serve: {error!r}")
        return portable
