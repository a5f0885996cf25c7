"""Count the launches that a call would make on a GPU, portable against Triton. Needs no GPU.

The layers run on CPU tensors, whose values they may not read. Each Triton launch counts as one, and
so does each PyTorch operation that computes or copies, an FFT included.
"""

import argparse
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from triton.runtime.jit import JITFunction

import torch_ogstv.functional as F
from torch_ogstv import _kernels

from .degrade import header, row

_KERNEL = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)


class Call(NamedTuple):
    name: str
    layer: Callable[..., Tensor]
    shape: tuple[int, ...]


CALLS = (
    Call("`tv2d`, 512², 300 steps", partial(F.tv2d, iters=300), (512, 512)),
    Call("`tv2d`, planes of 32², 10 steps", partial(F.tv2d, iters=10), (8, 16, 32, 32)),
    Call("the same, 20 steps or more", partial(F.tv2d, iters=20), (8, 16, 32, 32)),
    Call("`gstv1d`, 64×4096, 40 steps", partial(F.gstv1d, iters=40), (64, 4096)),
    Call("`tv1d`, 64×4096", F.tv1d, (64, 4096)),
    Call("`tv1d`, one row of 10⁶", F.tv1d, (1, 10**6)),
    Call("`mtvd1d`, 512×64, 10 steps", partial(F.mtvd1d, iters=10), (512, 64)),
    Call("`ogs_shrink2d`, 512², 40 steps", partial(F.ogs_shrink2d, iters=40), (512, 512)),
    Call("`ogstv2d`, 512², 50 steps", partial(F.ogstv2d, iters=50), (512, 512)),
    Call("with `bounds`", partial(F.ogstv2d, iters=50, bounds=(0, 1)), (512, 512)),
    Call("with Poisson", partial(F.ogstv2d, iters=50, fidelity="poisson"), (512, 512)),
    Call("`tv2d_penalty`", F.tv2d_penalty, (16, 3, 256, 256)),
    Call("`ogstv3d_penalty`", F.ogstv3d_penalty, (2, 32, 32, 32)),
)


class Counter(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.launches = 0

    def add(self, *_: Any, **__: Any) -> None:
        self.launches += 1

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        with self:
            if function.namespace == "torch_ogstv":
                return function.redispatch(_KERNEL, *args)
            # Only its parts say whether an operation such as `contiguous` copies.
            result = function.decompose(*args, **kwargs)
        if result is not NotImplemented:
            return result
        if not (function.is_view or "empty" in function._opname or "view" in function._opname):
            self.add()
        return function(*args, **kwargs)


def count(kernels: ModuleType, call: Call) -> tuple[int, int]:
    """Forward without a gradient, and forward and backward with those of ``y`` and ``lam``."""
    counts = []
    for train in (False, True):
        y = torch.rand(call.shape, requires_grad=train)
        lam = torch.tensor(0.1, requires_grad=train)
        counter = Counter()
        with (
            mock.patch.object(JITFunction, "run", counter.add),
            mock.patch.object(_kernels, "for_device", return_value=kernels),
            mock.patch.object(Tensor, "is_cpu", False),
            counter,
        ):
            x = call.layer(y, lam)
            if train:
                torch.autograd.grad(x, (y, lam), x)
        counts.append(counter.launches)
    return counts[0], counts[1]


def main() -> None:
    header("launches in one call", "forward", "and backward", "portable, forward", "and backward")
    for call in CALLS:
        counts = (*count(_kernels.for_device("cuda"), call), *count(_kernels.portable, call))
        row(call.name, *(f"{n:,}" for n in counts))


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    main()
