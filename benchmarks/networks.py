"""The layers inside a network: thousands of small planes, forward and backward."""

from collections.abc import Callable
from functools import partial

import torch
from deepinv.models import TVDenoiser
from torch import Tensor, nn

from torch_ogstv import OGSShrink2d, OGSTV2d, TV2d

from .degrade import header, row
from .timing import measure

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
