"""Train OGSNet on a folder of images, for noise from 5/255 to 50/255."""

import argparse

import torch
from torch import Tensor

import torch_ogstv.functional as F
from torch_ogstv.models import OGSNet

from .data import Crops, add_image_options
from .trainer import Example, Recipe, make_parser, train


def make_recipe(options: argparse.Namespace) -> Recipe:
    crops = Crops(options.folder, options.crop)

    def degrade(clean: Tensor, sigma: Tensor) -> Example:
        return clean, clean + sigma * torch.randn_like(clean), sigma

    return Recipe(
        model=OGSNet(group_size=options.group_size),
        draw=lambda: degrade(crops.draw(), (5 + 45 * torch.rand(())) / 255),
        validation=[degrade(image, torch.tensor(25 / 255)) for image in crops.validation],
        baseline=lambda y, sigma: F.ogstv2d(y, F.suggest_lam(F.ogstv2d, y, sigma=sigma[0])),
    )


if __name__ == "__main__":
    parser = make_parser(__doc__, steps=16_000, batch=4, lr=0.015)
    add_image_options(parser, crop=60)
    parser.add_argument("--group-size", type=int, default=3, help="1 trains plain soft thresholds")
    train(make_recipe, parser.parse_args())
