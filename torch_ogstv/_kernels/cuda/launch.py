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


def launch(kernel: Any, programs: int, *args: Any, **constants: Any) -> None:
    """Launch on the current stream of the first argument's device, with contiguous tensors."""
    args = tuple(x.contiguous() if isinstance(x, Tensor) else x for x in args)
    constants.setdefault("num_warps", 8)  # A thread to each place of a block keeps registers low.
    with torch.cuda.device_of(args[0]):
        kernel[(programs,)](*args, **constants)


def blocks(n: int, size: int) -> int:
    return -(-n // size)
