"""Train a small CNN to predict a ``lam`` map for OGSTV2d, against one ``lam`` for each image."""

import argparse

import torch
from torch import Tensor, nn

import torch_ogstv.functional as F
from torch_ogstv import OGSTV2d

from .data import Crops, add_image_options
from .trainer import Example, Recipe, make_parser, train

SIGMA = 25 / 255


class Adaptive(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.predict = nn.Sequential(
            *(nn.Conv2d(1, 16, 5, padding=2, padding_mode="replicate"), nn.SiLU()),
            *(nn.Conv2d(16, 16, 3, padding=2, dilation=2), nn.SiLU()),
            nn.Conv2d(16, 1, 3, padding=1),
        )
        self.denoise = OGSTV2d(iters=10)

    def forward(self, y: Tensor) -> Tensor:
        lam = 0.3 * SIGMA * self.predict((y - 0.5) / (2 * SIGMA)).sigmoid()
        x: Tensor = self.denoise(y, lam)
        return x


def make_recipe(options: argparse.Namespace) -> Recipe:
    crops = Crops(options)

    def degrade(clean: Tensor) -> Example:
        return clean, clean + SIGMA * torch.randn_like(clean)

    return Recipe(
        model=Adaptive(),
        draw=lambda: degrade(crops.draw()),
        validation=[degrade(image) for image in crops.validation],
        baseline=lambda y: F.ogstv2d(y, F.suggest_lam(F.ogstv2d, y, sigma=SIGMA)),
    )


if __name__ == "__main__":
    parser = make_parser(__doc__, steps=1500, batch=4, lr=0.01)
    add_image_options(parser, crop=48)
    train(make_recipe, parser.parse_args())
