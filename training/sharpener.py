"""Train the network that gives `OGSNet.restore` its first guess under a blur."""

import argparse
import random
from itertools import cycle

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

import torch_ogstv.functional as F
from torch_ogstv._terms.blur import convolve, transfer_function
from torch_ogstv.models import OGSNet
from torch_ogstv.models._filler import contrast_of
from torch_ogstv.models._ogsnet import TWO_SCALES
from torch_ogstv.models._restoration import deconvolution
from torch_ogstv.models._sharpener import Sharpener

from .blurs import FAINT_NOISE, LENSES, SIDE, any_blur
from .data import Crops, add_image_options
from .draws import between, chance
from .soap import Soap
from .trainer import Example, Recipe, make_parser, train

_LENSES_IN_COLOUR = 0.65  # That network is slower to learn what a wrong width looks like.


class Framed(Sharpener):
    """From the tensors of an example. The result is zero where its frame is."""

    def forward(self, *example: Tensor) -> Tensor:  # type: ignore[override]
        y, psf, frame, sigma, contrast = example
        mean = y.sum((2, 3), keepdim=True) / frame.sum((2, 3), keepdim=True)
        y = frame * (y - mean)
        with torch.no_grad():
            problem, wiener = deconvolution(y, psf, frame, sigma, contrast)
        return frame * (mean + super().forward(problem, wiener).z)


def degrade(clean: Tensor, whole: Tensor, sigma: float, free: bool, lenses: float) -> Example:
    """As in `restore`, the contrast is that of the ``whole`` image, and not of a crop."""
    psf, stated = any_blur(lenses, known=sigma < FAINT_NOISE)
    rim = SIDE // 2 if free else 0
    frame = pad(clean.new_ones(1, *[n - 2 * rim for n in clean.shape[1:]]), [rim] * 4)
    y = convolve(clean, transfer_function(psf, clean, 2), 2) + sigma * torch.randn_like(clean)
    contrast = between(0.75, 1.2) * contrast_of(whole[None])[0]
    return frame * clean, frame * y, stated[None], frame, torch.full((1, 1, 1), sigma), contrast


def make_recipe(options: argparse.Namespace) -> Recipe:
    colour = options.name == "rgb"
    crops = Crops(options, colour)
    lenses = _LENSES_IN_COLOUR if colour else LENSES
    model = Framed(TWO_SCALES[options.name])
    for stage, trained in zip(model.stages, cycle(OGSNet.pretrained(options.name).stages)):
        stage.load_state_dict(trained.state_dict())

    def draw() -> Example:
        whole = crops.draw_whole()
        if chance(0.4) and min(whole.shape[1:]) >= 2 * options.crop:
            whole = avg_pool2d(whole, 2)
        elif chance(0.35):  # Many scenes are smoother than these photographs.
            whole = interpolate(whole[None], scale_factor=between(1.1, 2.2), mode="bicubic")[0]
        sigma = between(0.3, 1.5) if chance(0.12) else between(1.5, 15)
        return degrade(crops.transform(whole), whole, sigma / 255, free=chance(0.3), lenses=lenses)

    def baseline(y: Tensor, psf: Tensor, frame: Tensor, sigma: Tensor, contrast: Tensor) -> Tensor:
        given = {"psf": psf, "boundary": "circular", "opponent": colour}
        lam = F.suggest_lam(F.ogstv2d, y, sigma=float(sigma), **given)
        return F.ogstv2d(y, lam, psf=psf, boundary="circular", opponent=colour)

    validation = [
        degrade(x, x, random.choice([0.01, 0.03]), False, lenses) for x in crops.validation
    ]
    return Recipe(model, draw, validation, baseline, Soap)


if __name__ == "__main__":
    parser = make_parser(__doc__, steps=4000, batch=3, lr=0.002)
    add_image_options(parser, crop=72)
    parser.add_argument("--name", choices=TWO_SCALES, default="grey", help="the network")
    train(make_recipe, parser.parse_args())
