"""Count the GPU launches and the bytes that one step moves, portable against fused. Needs no GPU.

The layers run on CPU tensors. Each PyTorch operation that is not a view, and each Triton launch,
counts as one launch that reads or writes each of its tensors once. An FFT counts as one.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from triton.runtime.jit import JITFunction

import torch_ogstv.functional as F
from torch_ogstv import _kernels

from .degrade import header, row

_KERNEL = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)


class Counter(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.launches = 0
        self.bytes = 0

    def add(self, *args: Any, **kwargs: Any) -> None:
        self.launches += 1
        tensors = (x for x in tree_leaves(args) if isinstance(x, Tensor))
        self.bytes += sum(min(x.nbytes, x.untyped_storage().nbytes()) for x in tensors)

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function.namespace == "torch_ogstv":
            with self:
                return function.redispatch(_KERNEL, *args)
        result = function(*args, **kwargs or {})
        if (
            not function.is_view
            and "empty" not in function._opname
            and "unsafe_view" not in function._opname
        ):
            self.add(args, result)
        return result


def count(kernels: Any, layer: Callable[..., Tensor], y: Tensor, train: bool, steps: int) -> Tensor:
    counter = Counter()
    with (
        mock.patch.object(JITFunction, "run", counter.add),
        # As on a GPU, no kernel takes a whole run, which then falls apart into its steps.
        mock.patch.object(_kernels, "for_device", return_value=kernels),
        counter,
    ):
        x = layer(y.requires_grad_(train), iters=steps)
        if train:
            torch.autograd.grad(x, y, x)
    return torch.tensor([counter.launches, counter.bytes / y.nbytes])


def main() -> None:
    image, rows = torch.rand(512, 512), torch.rand(2048, 256)
    header(
        "one step: launches / inputs' worth of bytes",
        "portable",
        "fused",
        "with backward, portable",
        "fused",
    )
    for name, layer, y in (
        ("`tv2d`, 512²", partial(F.tv2d, lam=0.1), image),
        ("`ogstv2d`, 512²", partial(F.ogstv2d, lam=0.1), image),
        ("`ogs_shrink2d`, 512²", partial(F.ogs_shrink2d, lam=0.1), image),
        ("`gstv1d`, 2048×256", partial(F.gstv1d, lam=0.1), rows),
        ("`gstv1d`, one row of 2¹⁹", partial(F.gstv1d, lam=0.1), rows.flatten()),
        ("`mtvd1d`, 512×64", partial(F.mtvd1d, lam=0.1), rows[:512, :64].clone()),
    ):
        cells = []
        for train in (False, True):
            for kernels in (_kernels.portable, _kernels.for_device("cuda")):
                launches, moved = count(kernels, layer, y, train, 3) - count(
                    kernels, layer, y, train, 2
                )
                cells.append(f"{launches:.0f} / {moved:.0f}")
        row(name, *cells)


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    main()
