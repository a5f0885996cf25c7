"""Train OGSNet on a folder of images, for white noise from 5/255 to 50/255 and for real noise."""

import argparse

import torch
from torch import Tensor

import torch_ogstv.functional as F
from torch_ogstv._estimation.blind.bands import BANDS
from torch_ogstv.models import OGSNet

from .data import Crops, add_image_options
from .pictures import Pictures
from .soap import Soap
from .trainer import Example, Recipe, make_parser, train

_DEFAULTS = {
    "small": {"steps": 16_000, "batch": 4, "lr": 0.015, "crop": 60, "pictures": 0},
    "grey": {"steps": 14_000, "batch": 8, "lr": 0.008, "crop": 64, "pictures": 3000},
    "rgb": {"steps": 14_000, "batch": 6, "lr": 0.006, "crop": 80, "pictures": 3000},
}
_REAL_SHARE = 0.25  # of the examples
_HALVED_SHARE = 0.2  # of the others, in colour


def make_recipe(options: argparse.Namespace) -> Recipe:
    colour = options.name == "rgb"
    crops = Crops(options, colour)
    model = OGSNet(options.group_size, name=options.name)

    def degrade(clean: Tensor, sigma: Tensor) -> Example:
        return clean, clean + sigma * torch.randn_like(clean), sigma

    def white() -> Example:
        halved = colour and torch.rand(()) < _HALVED_SHARE
        clean = crops.draw_halved() if halved else crops.draw()
        return degrade(clean, (5 + 45 * torch.rand(())) / 255)

    def baseline(y: Tensor, sigma: Tensor) -> Tensor:
        lam = F.suggest_lam(F.ogstv2d, y, sigma=sigma[0], opponent=colour)
        return F.ogstv2d(y, lam, opponent=colour)

    validation = [degrade(image, torch.tensor(25 / 255)) for image in crops.validation]
    if options.name == "small":
        return Recipe(model, white, validation, baseline)
    pictures = Pictures(crops.draw_whole, options.pictures, colour, options.crop)

    def white_or_real() -> Example:
        if options.pictures and torch.rand(()) < _REAL_SHARE:
            return pictures.draw()
        clean, noisy, sigma = white()
        return clean, noisy, sigma.expand(BANDS, *clean.shape)

    return Recipe(model, white_or_real, validation, baseline, Soap)


def parse_options() -> argparse.Namespace:
    naming = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    naming.add_argument("--name", default="small")
    defaults = _DEFAULTS.get(naming.parse_known_args()[0].name, _DEFAULTS["small"])

    parser = make_parser(__doc__, steps=0, batch=0, lr=0)
    add_image_options(parser, crop=0)
    parser.add_argument(
        "--name", choices=_DEFAULTS, default="small", help="the network, which sets the defaults"
    )
    parser.add_argument("--group-size", type=int, default=3, help="1 trains plain soft thresholds")
    parser.add_argument("--pictures", type=int, help="how many to simulate with real noise")
    parser.set_defaults(**defaults)
    return parser.parse_args()


if __name__ == "__main__":
    train(make_recipe, parse_options())
