"""Clean pictures for simulated noise to fall on: photographs, pages, and all-over textures."""

import random
import string
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate
from torchvision.transforms import v2

import torch_ogstv.functional as F

from .draws import between, chance

_GRAIN_LAM = 0.003  # for a noise of about 4/255


class Photograph(NamedTuple):
    """Enlarged, its own grain would be correlated noise that is labelled as clean."""

    original: Tensor
    without_grain: Tensor

    @staticmethod
    def of(x: Tensor) -> "Photograph":
        lam = _GRAIN_LAM * torch.tensor([1, 2, 2]).view(3, 1, 1)
        return Photograph(x, F.ogstv2d(x, lam, opponent=True, nonconvexity=0.4, iters=12))


def scene(source: Photograph, side: int, grey: bool) -> Tensor:
    """A crop at a random zoom. A camera's own pixels are softer than those of these photographs."""
    if chance(0.08):
        return _page(side).expand(1 if grey else 3, -1, -1)
    if chance(0.12):
        pattern = texture(source.original, side)
        return pattern.mean(0, keepdim=True) if grey else pattern
    zoom = random.choice([1, 1, between(0.6, 1), between(1, 4), between(1.5, 4)])
    photograph = source.without_grain if zoom > 1 or chance(0.3) else source.original
    span = min(round(side / zoom), *photograph.shape[1:])
    x: Tensor = v2.RandomCrop(span)(photograph)
    x = interpolate(x[None], (side, side), mode="bicubic", antialias=True)[0].clamp(0, 1)
    x = x.flip(2) if chance(0.5) else x
    x = x.mT if chance(0.5) else x
    if grey:
        x = x.mean(0, keepdim=True)
        if chance(0.45):  # Bright things on a dark ground.
            x = 1 - x if chance(0.5) else x
            x = (x - x.quantile(between(0.02, 0.6))).relu() ** between(1, 2)
            x = between(0.2, 1) * x / (x.max() + 1e-6) + between(0.003, 0.08)
    if chance(0.2):  # Haze.
        x = torch.lerp(x.mean(), x, between(0.3, 1))
    return x.contiguous()


def quiet_roughness(x: Tensor) -> float:
    """The mean difference of neighbours in the picture's quieter cells."""
    cells = avg_pool2d(x.mean(0, keepdim=True).diff().abs(), 12)
    return float(cells.quantile(0.1))


def texture(photograph: Tensor, side: int) -> Tensor:
    """Photographs seldom lack a quiet corner. An estimator that saw only them would need one."""
    x = _leaves(photograph, side) if chance(0.5) else _mirrored_patch(photograph, side)
    contrast = between(0.07, 0.22) / (x.std() + 1e-3)
    return (random.uniform(0.35, 0.6) + contrast * (x - x.mean())).clamp(0, 1)


def _mirrored_patch(photograph: Tensor, side: int) -> Tensor:
    crop = v2.RandomCrop(random.randint(40, 64))
    patch = max((crop(photograph) for _ in range(10)), key=quiet_roughness)
    patch = interpolate(patch[None], scale_factor=between(1, 2.5), mode="bicubic")[0]
    span = patch.shape[1]
    index = torch.arange(side) % (2 * span)
    index = torch.minimum(index, 2 * span - 1 - index)
    return patch[:, index][:, :, index]


def _leaves(photograph: Tensor, side: int) -> Tensor:
    """Ellipses that cover one another, in the photograph's colours, drawn at twice the size."""
    image = Image.new("RGB", (2 * side, 2 * side), "grey")
    pen = ImageDraw.Draw(image)
    radius = between(3, 14)
    count = round(5 * (side / radius) ** 2)
    palette = (255 * photograph.flatten(1).T).byte()
    for colour in palette[torch.randint(len(palette), (count,))].tolist():
        left, top = (random.uniform(-radius, 2 * side) for _ in range(2))
        across, down = (radius * between(0.8, 4) for _ in range(2))
        pen.ellipse((left, top, left + across, top + down), tuple(colour))
    x = torch.tensor(np.array(image.reduce(2))).movedim(-1, 0) / 255
    return v2.functional.gaussian_blur(x, 5, between(0.3, 1))


def _page(side: int) -> Tensor:
    """Text and ruled lines."""
    paper, ink = random.choice(
        [(255, 0), (0, 255), (random.randint(170, 255), random.randint(0, 90))]
    )
    image = Image.new("L", (side, side), paper)
    pen = ImageDraw.Draw(image)
    pen.fontmode = "1" if chance(0.3) else "L"
    size = round(between(7, 30))
    font = ImageFont.load_default(size)
    for top in range(0, side, round(size * between(1, 2.5))):
        text = "".join(
            random.choices(string.ascii_lowercase + "0123456789.,       ", k=3 * side // size)
        )
        pen.text((random.randint(-5, 20), top), text, ink, font)
        if chance(0.15):
            pen.line((0, top, side, top), ink)
    return torch.tensor(np.asarray(image))[None] / 255
