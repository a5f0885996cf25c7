"""The layers inside a network: thousands of small planes, and stages. Forward and backward."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from deepinv.models import TVDenoiser
from torch import Tensor, nn

import torch_ogstv.functional as F
from torch_ogstv import OGSShrink2d, OGSTV2d, TV2d

from .degrade import gaussian, header, rms, row
from .timing import measure, require

_STEPS = 10
_SHAPES = ((32, 64, 7, 7), (32, 64, 14, 14), (32, 32, 28, 28), (8, 64, 56, 56), (32, 64, 13, 17))


class _Deepinv(nn.Module):
    """Its denoiser, with the same parameters and steps as our layer."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.lam = nn.Parameter(torch.full((channels,), 0.1))

    def forward(self, y: Tensor) -> Tensor:
        planes = y.reshape(-1, 1, *y.shape[2:])
        lam = self.lam.repeat(len(y)).view(-1, 1, 1, 1, 1)
        return TVDenoiser(n_it_max=_STEPS, crit=0)(planes, lam).view(y.shape)


def _training_step(layer: nn.Module, y: Tensor, grad: Tensor) -> object:
    return torch.autograd.grad(layer(y), [y, *layer.parameters()], grad)


def _learned(layer: Callable[..., nn.Module], lam: float) -> Callable[[int], nn.Module]:
    return lambda channels: layer(lam, iters=_STEPS, channels=channels, learn="lam")


def networks(device: torch.device) -> None:
    makers: dict[str, Callable[[int], nn.Module]] = {
        "`TV2d`": _learned(TV2d, 0.1),
        "`OGSTV2d`": _learned(OGSTV2d, 0.03),
        "`OGSShrink2d`": _learned(OGSShrink2d, 0.05),
        "deepinv's `TVDenoiser`": _Deepinv,
    }
    inputs = {"{}×{}×{}×{}".format(*shape): torch.randn(shape).relu() for shape in _SHAPES}
    channels_last = torch.randn(_SHAPES[1]).relu().contiguous(memory_format=torch.channels_last)
    inputs["32×64×14×14, channels-last"] = channels_last

    header("time, over that of a 3×3 `Conv2d`", "`Conv2d`", *makers)
    for name, values in inputs.items():
        y = values.to(device).requires_grad_()
        channels = y.shape[1]
        layers = [nn.Conv2d(channels, channels, 3, padding=1)]
        layers += [make(channels) for make in makers.values()]  # type: ignore[misc]
        grad = torch.randn_like(y)
        jobs = [partial(_training_step, layer.to(device), y, grad) for layer in layers]
        for job in jobs:
            job()
        convolution, *others = measure(*jobs)
        row(name, convolution, *(f"{x.median / convolution.median:.1f}" for x in others))


def stages(device: torch.device) -> None:
    """Ten calls of `solve` that share a state, against one call of the layer."""
    y = torch.rand(1, 1, 512, 512, device=device, requires_grad=True)
    lam, rho = (y.new_tensor(value).requires_grad_() for value in (0.03, 1.0))
    grad = torch.randn_like(y)
    calls: dict[str, tuple[Callable[..., Tensor], dict[str, Any]]] = {
        "`ogstv2d`": (F.ogstv2d, {}),
        "`ogstv2d`, learned `rho`": (F.ogstv2d, {"rho": rho}),
        "`ogstv2d`, 9×9 `psf`": (F.ogstv2d, {"psf": gaussian(9, 1.5).to(device)}),
        "`tv2d`": (F.tv2d, {}),
        "`tv2d`, learned `rho`": (F.tv2d, {"rho": rho}),
        "`tgv2d`": (F.tgv2d, {}),
        "`ogs_shrink2d`": (F.ogs_shrink2d, {}),
    }

    def whole(layer: Callable[..., Tensor], options: dict[str, Any]) -> Tensor:
        x = layer(y, lam, iters=_STEPS, **options)
        return torch.autograd.grad(x, [y, lam, rho], grad, allow_unused=True)[0]

    def staged(layer: Callable[..., Tensor], options: dict[str, Any]) -> Tensor:
        solution = F.solve(layer, y, lam, iters=1, **options)
        for _ in range(_STEPS - 1):
            solution = F.solve(layer, y, lam, iters=1, start=solution, **options)
        return torch.autograd.grad(solution.x, [y, lam, rho], grad, allow_unused=True)[0]

    columns = ("one call of ten steps", "ten stages of one", "ratio")
    header("512², forward and backward", *columns)
    for name, call in calls.items():
        require(rms(staged(*call) - whole(*call)), 1e-4, name)
        one, ten = measure(partial(whole, *call), partial(staged, *call), rounds=9)
        row(name, one, ten, f"{ten.median / one.median:.2f}")
