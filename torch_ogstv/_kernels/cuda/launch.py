"""Launching a kernel."""

from typing import Any, TypeAlias

import torch
import triton.language as tl
from torch import Tensor

# Inside a kernel these are all Triton tensors. An `int` annotation would pin one to 32 bits.
Block: TypeAlias = tl.tensor
Integer: TypeAlias = tl.tensor
Pointer: TypeAlias = tl.tensor

WARP = 32
_WARPS = 8  # A thread to each place of a block keeps registers low.


def launch(kernel: Any, programs: int, /, num_warps: int = _WARPS, **arguments: Any) -> None:
    """Launch on the current stream of the first argument's device, with contiguous tensors."""
    # By position, because Triton keeps the keyword `grid` for itself.
    ordered = [arguments[name] for name in kernel.arg_names]
    ordered = [x.contiguous() if isinstance(x, Tensor) else x for x in ordered]
    with torch.cuda.device_of(ordered[0]):
        kernel[(programs,)](*ordered, num_warps=num_warps)


def blocks(n: int, size: int) -> int:
    return -(-n // size)
