"""Images ``(C, H, W)`` at half the size, and back."""

from collections.abc import Sequence

from torch import Tensor
from torch.nn.functional import interpolate


def halved(x: Tensor) -> Tensor:
    size = [(n + 1) // 2 for n in x.shape[1:]]
    return interpolate(x[None], size, mode="bilinear", antialias=True)[0]


def enlarged(x: Tensor, size: Sequence[int]) -> Tensor:
    return interpolate(x[None], list(size), mode="bilinear")[0]


def pyramid(x: Tensor, levels: int) -> list[Tensor]:
    images = [x]
    while len(images) < levels:
        images.append(halved(images[-1]))
    return images
