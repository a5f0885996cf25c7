"""Launching a kernel.

A GPU with wider warps has more threads than a block has places, and then several hold copies of one
place. So a kernel that updates memory in place has a barrier between its loads and its stores.
"""

from typing import Any, TypeAlias

import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.torch_version import TorchVersion

from ..notice import compiling

# Inside a kernel these are all Triton tensors. An `int` annotation would pin one to 32 bits.
Block: TypeAlias = tl.tensor
Integer: TypeAlias = tl.tensor
Pointer: TypeAlias = tl.tensor

BLOCK = 256  # places of a field, in one program
WARP = 32
_WARPS = 8  # With no more, each thread may have all of 255 registers.
# Left to itself, NVIDIA's assembler may spill a register in order to stay below a round number.
_REGISTERS = {} if torch.version.hip else {"maxnreg": 255}
# Unless it is told, Triton 3.9 warns that it will stop fusing products with sums.
_OPTIONS = {"enable_fp_fusion": True, **_REGISTERS}
# Triton 3.3 gathers by a shuffle for each pair of registers, and takes minutes to build a long row.
LONG_ROWS = TorchVersion(triton.__version__) >= "3.4"
# They are few, so that a new length seldom compiles anything.
_ROW_BLOCKS = (256, 1024, 4096) if LONG_ROWS else (256,)

_launched: set[int] = set()  # by identity, because a kernel's own hash is slow


def launch(kernel: Any, programs: int, /, **arguments: Any) -> None:
    """Launch on the current stream of the first argument's device, with contiguous tensors.

    Beside the kernel's own arguments there may be ``num_warps``.
    """
    given = map(arguments.__getitem__, kernel.arg_names)
    ordered = [x.contiguous() if isinstance(x, Tensor) else x for x in given]
    warps = arguments.get("num_warps", _WARPS)
    with torch.cuda.device_of(ordered[0]):
        if id(kernel) in _launched:
            kernel.run(*ordered, grid=(programs,), warmup=False, num_warps=warps, **_OPTIONS)
            return
        _launched.add(id(kernel))
        with compiling("its Triton kernels"):
            launch(kernel, programs, **arguments)


def blocks(n: int, size: int) -> int:
    return -(-n // size)


def largest_block(dtype: torch.dtype) -> int:
    """The most places whose state one program can keep in registers."""
    return 4096 if dtype == torch.float32 else 1024


def row_block(n: int, dtype: torch.dtype) -> int | None:
    """The block that holds a whole row, if there is one."""
    return next((block for block in _ROW_BLOCKS if n <= block <= largest_block(dtype)), None)
