"""Launching a kernel.

A GPU with wider warps has more threads than a block has places, and then several hold copies of one
place. So a kernel that updates memory in place has a barrier between its loads and its stores.
"""

from collections.abc import Iterable
from typing import Any, TypeAlias

import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.torch_version import TorchVersion

from ..notice import compiling

if TorchVersion(triton.__version__) < "3.4":
    raise ImportError(f"They need Triton 3.4, as in PyTorch 2.8, but this is {triton.__version__}.")

# Inside a kernel these are all Triton tensors. An `int` annotation would pin one to 32 bits.
Block: TypeAlias = tl.tensor
Integer: TypeAlias = tl.tensor
Pointer: TypeAlias = tl.tensor
Blocks: TypeAlias = tl.tuple
Grid: TypeAlias = tl.tuple  # see `tiles.locate`

BLOCK = 256  # places of a field, in one program
WARP = 32
_WARPS = 8
_REGISTERS = 65536  # of one multiprocessor
_ROW_BLOCKS = (256, 1024, 4096)  # They are few, so that a new length seldom compiles anything.
_WITHOUT_TENSORS = {type(None), bool, int, float, tuple, tl.constexpr}

_launched: set[int] = set()  # by identity, because a kernel's own hash is slow


def launch(kernel: Any, programs: int, /, **arguments: Any) -> None:
    """Launch on the current stream of the first argument's device, with contiguous tensors.

    An argument that is left out is ``None``. Beside the kernel's own there may be ``num_warps``,
    and ``crowded`` for a kernel that gains more from further programs on its multiprocessor, which
    hide its waits at barriers, than it loses by spilling a few registers.
    """
    ordered = _contiguous(map(arguments.get, kernel.arg_names))
    warps = arguments.get("num_warps", _WARPS)
    # Unless it is told, Triton 3.9 warns that it will stop fusing products with sums.
    options = {"num_warps": warps, "num_stages": 1, "enable_fp_fusion": True}
    if not torch.version.hip:  # NVIDIA's assembler may spill in order to stay below a round number.
        options["maxnreg"] = min(
            64 if arguments.get("crowded") else 255, _REGISTERS // (WARP * warps)
        )
    first = ordered[0][0] if isinstance(ordered[0], tuple) else ordered[0]
    with torch.cuda.device(first.get_device()):
        if id(kernel) in _launched:
            kernel.run(*ordered, grid=(programs,), warmup=False, **options)
            return
        _launched.add(id(kernel))
        with compiling("its Triton kernels"):
            launch(kernel, programs, **arguments)


def _contiguous(arguments: Iterable[Any]) -> list[Any]:
    found = list(arguments)
    for index, x in enumerate(found):
        if type(x) in _WITHOUT_TENSORS:
            continue
        if isinstance(x, tuple):
            found[index] = tuple.__new__(type(x), _contiguous(x))
        elif isinstance(x, Tensor):
            found[index] = x.contiguous()
    return found


def strided(**rows: Tensor | None) -> dict[str, Any]:
    """Each row ``(B,)`` with its ``_stride``, so that one value for all samples needs no copy."""
    found: dict[str, Any] = {}
    for name, row in rows.items():
        found |= {name: row, f"{name}_stride": 1}
        if row is not None and row.stride(0) == 0:
            found |= {name: row[:1], f"{name}_stride": 0}
    return found


def blocks(n: int, size: int) -> int:
    return -(-n // size)


def warps_for(places: int, per_thread: int = 4) -> int:
    """In the largest blocks, each thread holds up to eight places."""
    return min(max(places // (per_thread * WARP), 2), 16)


def largest_block(dtype: torch.dtype) -> int:
    """The most places whose state one program can keep in registers."""
    return 4096 if dtype == torch.float32 else 1024


def row_block(n: int, dtype: torch.dtype) -> int | None:
    """The block that holds a whole row, if there is one."""
    return next((block for block in _ROW_BLOCKS if n <= block <= largest_block(dtype)), None)
