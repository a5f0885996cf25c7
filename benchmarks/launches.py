"""What a call would cost on a GPU, counted without one: launches, traffic, and the host's time.

The layers run on CPU tensors, whose values they may not read. Each Triton launch counts as one, and
so does each PyTorch operation that computes or copies, an FFT included. Traffic is the size of all
those launches' tensors, over that of the input. The host's time is that of a call on a tiny input,
with the Triton launches left out.
"""

import argparse
import contextlib
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from triton.runtime.jit import JITFunction

import torch_ogstv as T
import torch_ogstv.functional as F
from torch_ogstv import _kernels
from torch_ogstv.models import OGSNet

from .degrade import header, row

Job = Callable[[Tensor], Tensor]

_KERNEL = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_PSF = torch.ones(9, 9) / 81


class Call(NamedTuple):
    """A module is trained: forward and backward, for the input and its parameters.

    A function only runs forward.
    """

    make: Callable[[], Job]
    shape: tuple[int, ...]


class Cost(NamedTuple):
    launches: int
    traffic: float


class _Stages(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        layers = (T.OGSTV2d(0.002, psf=_PSF, iters=1, learn=("lam", "rho")) for _ in range(8))
        self.layers = nn.ModuleList(layers)

    def forward(self, y: Tensor) -> Tensor:
        solution: Any = y
        for layer in self.layers:
            solution = layer.solve(y, start=solution)  # type: ignore[operator]
        return solution.x


def _mri(y: Tensor, norm: float | None = None) -> Tensor:
    kept = torch.arange(y.shape[-1]) % 3 == 0
    return F.solve(
        F.tv2d,
        y + 0j,
        0.003,
        iters=25,
        operator_norm=norm,
        operator=lambda x: kept * torch.fft.fft2(x, norm="ortho"),
        adjoint=lambda samples: torch.fft.ifft2(kept * samples, norm="ortho"),
    ).x.abs()


def _network() -> Job:
    return partial(OGSNet.pretrained("grey").requires_grad_(False), sigma=0.1)


def _learned(layer: Callable[..., nn.Module], lam: float, *shape: int) -> Call:
    return Call(partial(layer, lam, iters=10, channels=8, learn="lam"), shape)


def _function(layer: Callable[..., Tensor], lam: float, *shape: int, **options: Any) -> Call:
    return Call(lambda: partial(layer, lam=lam, **{"iters": 30} | options), shape)


CALLS = {
    "`TV2d` on 56²": _learned(T.TV2d, 0.1, 2, 8, 56, 56),
    "`TV2d` on 14²": _learned(T.TV2d, 0.1, 2, 8, 14, 14),
    "`OGSTV2d` on 56²": _learned(T.OGSTV2d, 0.03, 2, 8, 56, 56),
    "`OGSTV2d` on 14²": _learned(T.OGSTV2d, 0.03, 2, 8, 14, 14),
    "`OGSShrink2d` on 56²": _learned(T.OGSShrink2d, 0.05, 2, 8, 56, 56),
    "`TV1d` on 1024": Call(partial(T.TV1d, 1.0, learn="lam"), (64, 1024)),
    "`GSTV1d` on 1024": _learned(T.GSTV1d, 0.3, 8, 8, 1024),
    "`MTVD1d` on 1024": _learned(T.MTVD1d, 1.0, 8, 8, 1024),
    "`TV2dLoss`": Call(T.TV2dLoss, (2, 3, 256, 256)),
    "eight stages with a `psf`": Call(_Stages, (2, 1, 128, 128)),
    "`tv2d`, 40 steps": _function(F.tv2d, 0.08, 512, 512, iters=40),
    "`ogs_shrink2d`": _function(F.ogs_shrink2d, 0.03, 512, 512),
    "`ogstv2d`": _function(F.ogstv2d, 0.015, 512, 512),
    "with a `psf` and `bounds`": _function(F.ogstv2d, 0.005, 512, 512, psf=_PSF, bounds=(0, 1)),
    "`tgv2d`": _function(F.tgv2d, 0.08, 512, 512),
    "`ogstv3d`": _function(F.ogstv3d, 0.005, 64, 64, 64),
    "MRI, 25 steps": Call(lambda: _mri, (256, 256)),
    "MRI, 25 steps, given its norm": Call(lambda: lambda y: _mri(y, 1.0), (256, 256)),
    "`OGSNet`": Call(_network, (1, 1, 256, 256)),
}

# The layers whose launches outside their steps are counted, with their options.
LAYERS: dict[str, tuple[Callable[..., Tensor], dict[str, Any]]] = {
    "`tv2d`": (F.tv2d, {}),
    "`ogstv2d`": (F.ogstv2d, {}),
    "`ogs_shrink2d`": (F.ogs_shrink2d, {}),
    "`gstv1d`": (F.gstv1d, {}),
    "`mtvd1d`": (F.mtvd1d, {}),
    "`ogstv2d` with a `psf`": (F.ogstv2d, {"psf": _PSF}),
}


class Counter(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.launches = self.traffic = 0

    def add(self, *operands: Any, **named: Any) -> None:
        self.launches += 1
        tensors = [x for x in tree_leaves((operands, named)) if isinstance(x, Tensor)]
        self.traffic += sum(min(x.nbytes, x.untyped_storage().nbytes()) for x in tensors)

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
        result, name = function(*args, **kwargs), function._opname
        if not (function.is_view or "empty" in name or "view" in name):
            only_writes = name.startswith("new_") or name.endswith("_like")
            self.add(() if only_writes else args, result)
        return result


@contextlib.contextmanager
def as_on_a_gpu(launch: Callable[..., None]) -> Iterator[None]:
    kernels = _kernels.for_device("cuda")
    with (
        mock.patch.object(JITFunction, "run", launch),
        mock.patch.object(_kernels, "for_device", lambda _: kernels),  # noqa: PT008 (A Mock is slow.)
        mock.patch.object(Tensor, "is_cpu", False),
    ):
        yield


def counted(job: Callable[[], object]) -> Counter:
    for counter in (Counter(), Counter()):  # The first run fills any cache of constants.
        with as_on_a_gpu(counter.add), counter:
            job()
    return counter


def _run(job: Job, y: Tensor) -> None:
    x = job(y)
    if isinstance(job, nn.Module):
        torch.autograd.grad(x, [y, *job.parameters()], x, allow_unused=True)


def cost(call: Call) -> Cost:
    job = call.make()
    y = torch.rand(call.shape, requires_grad=isinstance(job, nn.Module))
    counter = counted(partial(_run, job, y))
    return Cost(counter.launches, counter.traffic / y.nbytes)


def host_seconds(call: Call) -> float:
    job, (*batch, height, width) = call.make(), call.shape
    tiny = (*(min(n, 8) for n in batch), min(height, 12), min(width, 36))
    y, times = torch.rand(tiny, requires_grad=isinstance(job, nn.Module)), []
    with as_on_a_gpu(lambda *_, **__: None):
        for _ in range(30):
            start = time.perf_counter()
            _run(job, y)
            times.append(time.perf_counter() - start)
    return min(times)


def outside_the_steps(name: str, stage: bool, trained: bool) -> int:
    """The launches of a call, or of a stage, that do not grow with its count of steps.

    In training, ``y`` and ``lam`` are tensors that get a gradient. Otherwise ``lam`` is a number.
    """
    layer, options = LAYERS[name]
    y = torch.rand(2, 1, 56, 56, requires_grad=trained)
    lam = torch.tensor(0.1, requires_grad=True) if trained else 0.1
    with as_on_a_gpu(lambda *_, **__: None):
        start = F.solve(layer, y, lam, iters=1, **options).detach()

    def job(iters: int) -> None:
        if stage:
            x = F.solve(layer, y, lam, iters=iters, start=start, **options).x
        else:
            x = layer(y, lam, iters=iters, **options)
        if isinstance(lam, Tensor):
            torch.autograd.grad(x, (y, lam), x)

    four, eight = (counted(partial(job, iters)).launches for iters in (4, 8))
    return 2 * four - eight


def main() -> None:
    torch.set_num_threads(1)
    header("one call", "launches", "traffic, in inputs", "the host's time")
    for name, call in CALLS.items():
        launches, traffic = cost(call)
        row(name, f"{launches:,}", f"{traffic:,.0f}", f"{1e3 * host_seconds(call):.2f} ms")
    header("launches outside the steps", "a call", "in training", "a stage", "in training")
    for name in LAYERS:
        ways = ((stage, trained) for stage in (False, True) for trained in (False, True))
        row(name, *(str(outside_the_steps(name, *way)) for way in ways))


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    main()
