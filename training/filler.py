"""Train the network that gives `OGSNet.restore` its first guess in the gaps."""

import argparse
from random import uniform

import torch
from torch import Tensor
from torchvision.transforms import v2

import torch_ogstv.functional as F
from torch_ogstv._estimation.blind.holes import filled
from torch_ogstv.models import OGSNet
from torch_ogstv.models._filler import Filler
from torch_ogstv.models._ogsnet import TWO_SCALES

from .data import Crops, add_image_options
from .draws import chance
from .soap import Soap
from .trainer import Example, Recipe, make_parser, train

_WIDEST_STROKE = 20  # pixels


def scattered(clean: Tensor, missing: float, apart: bool = False) -> Tensor:
    """What is seen. If ``apart``, each channel has gaps of its own."""
    return (torch.rand_like(clean if apart else clean[:1]) >= missing).expand_as(clean)


def scratched(clean: Tensor) -> Tensor:
    """What is seen beside strokes and spots of any width."""
    side = clean.shape[-1]
    places = torch.stack(torch.meshgrid(*[torch.arange(float(side))] * 2, indexing="ij"), -1)
    seen = torch.ones(side, side, dtype=torch.bool)
    width = _WIDEST_STROKE ** uniform(0, 1)
    while seen.float().mean() > 0.85:
        start, stroke = side * torch.rand(2), side * uniform(0, 0.5) * torch.randn(2) + 0.1
        along = ((places - start) @ stroke / (stroke @ stroke)).clamp(0, 1)
        seen &= (places - start - along[..., None] * stroke).norm(dim=-1) > width / 2
    return seen.expand_as(clean)


def mosaic(clean: Tensor) -> Tensor:
    """What Bayer's filter sees, in any of its phases."""
    tile = torch.tensor([[0, 1], [1, 2]]).roll(torch.randint(2, (2,)).tolist(), (0, 1))
    return tile.repeat(*[n // 2 for n in clean.shape[1:]]) == torch.arange(3).view(3, 1, 1)


def degrade(clean: Tensor, seen: Tensor, sigma: float) -> Example:
    y = filled(clean + sigma * torch.randn_like(clean), seen)
    return clean, y, seen.to(clean), torch.full((1, 1, 1), sigma)


def make_recipe(options: argparse.Namespace) -> Recipe:
    colour = options.name == "rgb"
    crops = Crops(options, colour)
    model = Filler(TWO_SCALES[options.name])
    model.stages.load_state_dict(OGSNet.pretrained(options.name).stages.state_dict())

    def draw() -> Example:
        clean = crops.draw_halved() if chance(0.4) else crops.draw()
        if chance(0.08):
            clean = v2.functional.gaussian_blur(clean, [9, 9], [uniform(0.5, 2.5)] * 2)
        if chance(0.15):
            seen = scratched(clean)
        elif colour and chance(0.1):
            seen = mosaic(clean)
        else:
            seen = scattered(clean, uniform(0.15, 0.92), apart=chance(0.5))
        return degrade(clean, seen, 30 ** uniform(0, 1) / 255 if chance(0.2) else 0.0)

    def baseline(y: Tensor, seen: Tensor, sigma: Tensor) -> Tensor:
        return torch.where(seen > 0, y, F.ogstv2d(y, 3e-4, mask=seen))

    images = crops.validation
    validation = [degrade(x, scattered(x, (0.5, 0.8)[i % 2]), 0.0) for i, x in enumerate(images)]
    return Recipe(model, draw, validation, baseline, Soap)


if __name__ == "__main__":
    parser = make_parser(__doc__, steps=3000, batch=4, lr=0.003)
    add_image_options(parser, crop=64)
    parser.add_argument("--name", choices=TWO_SCALES, default="grey", help="the network")
    train(make_recipe, parser.parse_args())
