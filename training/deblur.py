"""Train unrolled deblurring: twelve steps of ADMM, whose ``lam`` maps small CNNs predict.

The baseline is ``ogstv2d`` with the suggested ``lam``, run until it converges.
"""

import argparse
import math
from collections.abc import Iterable

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d

import torch_ogstv.functional as F
from torch_ogstv import OGSTV2d, Solution

from .bregman import Bregman, is_bregman_run
from .data import Crops, add_image_options
from .trainer import Example, Recipe, make_parser, train

SIGMA = 0.01
BELL = torch.exp(-0.5 * (torch.arange(-4, 5) / 1.6) ** 2)
PSF = torch.outer(BELL, BELL) / BELL.sum() ** 2

_WIDTH = 16
_MOST_FACTOR = 16  # on a stage's own lam
_CNN_RATE = 0.2  # of the learning rate of the layers, whose parameters are logarithms


class Stage(nn.Module):
    """It reads a map of ``lam`` from the edges of the last ``x``, and takes two more steps."""

    def __init__(self) -> None:
        super().__init__()
        self.cnn = nn.Sequential(
            *(nn.Conv2d(2, _WIDTH, 3, padding=1), nn.SiLU()),
            *(nn.Conv2d(_WIDTH, _WIDTH, 3, padding=2, dilation=2), nn.SiLU()),
            nn.Conv2d(_WIDTH, 1, 3, padding=1),
        )
        self.layer = OGSTV2d(
            4e-4, psf=PSF, rho=0.02, iters=2, learn=("lam", "rho", "group_weights")
        )

    def forward(self, y: Tensor, start: Tensor | Solution) -> Solution:
        x = start.x if isinstance(start, Solution) else start
        down = x.diff(dim=-2, append=x[..., -1:, :])
        across = x.diff(dim=-1, append=x[..., -1:])
        logits = self.cnn((torch.cat([down, across], 1) / SIGMA).asinh())
        factor = _MOST_FACTOR * (logits - math.log(_MOST_FACTOR - 1)).sigmoid()  # One at zero.
        return self.layer.solve(y, factor * self.layer.lam, start=start)


class Unrolled(nn.Module):
    def __init__(self, count: int = 6) -> None:
        super().__init__()
        self.stages = nn.ModuleList(Stage() for _ in range(count))

    def forward(self, y: Tensor) -> Tensor:
        first, *others = self.stages
        solution: Solution = first(y, start=y)
        for stage in others:
            solution = stage(y, start=solution)
        return solution.x

    def adam(self, _: Iterable[nn.Parameter]) -> torch.optim.Optimizer:
        named = list(self.named_parameters())
        layers, cnns = ([p for name, p in named if part in name] for part in (".layer.", ".cnn."))
        groups = [{"params": layers}, {"params": cnns, "rate": _CNN_RATE}]
        return torch.optim.Adam(groups, betas=(0.9, 0.99))  # type: ignore[arg-type]


def degrade(scene: Tensor) -> Example:
    blurred = conv2d(scene, PSF[None, None])
    return scene[:, 4:-4, 4:-4], blurred + SIGMA * torch.randn_like(blurred)


def baseline(y: Tensor) -> Tensor:
    psf = PSF.to(y)
    return F.ogstv2d(y, F.suggest_lam(F.ogstv2d, y, sigma=SIGMA, psf=psf), psf=psf)


def make_recipe(options: argparse.Namespace) -> Recipe:
    crops = Crops(options)
    examples = (lambda: degrade(crops.draw())), [degrade(x) for x in crops.validation]
    if is_bregman_run(options):
        return Recipe(Bregman(PSF), *examples, baseline)
    model = Unrolled()
    return Recipe(model, *examples, baseline, model.adam)


if __name__ == "__main__":
    parser = make_parser(__doc__, steps=600, batch=4, lr=0.05)
    add_image_options(parser, crop=64)
    train(make_recipe, parser.parse_args())
