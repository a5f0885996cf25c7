"""Train unrolled deblurring, with ``lam``, ``rho`` and the group weights learned for each stage.

The baseline is ``ogstv2d`` with the suggested ``lam`` and its default steps.
"""

import argparse

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d

import torch_ogstv.functional as F
from torch_ogstv import OGSTV2d

from .data import Crops, add_image_options
from .trainer import Example, Recipe, make_parser, train

SIGMA = 0.01
BELL = torch.exp(-0.5 * (torch.arange(-4, 5) / 1.6) ** 2)
PSF = torch.outer(BELL, BELL) / BELL.sum() ** 2


class Stages(nn.Module):
    """Each stage is a few ADMM steps on what the stages before have left unexplained.

    This is Bregman iteration: a stage restores ``y`` plus a share of the earlier residuals.
    """

    psf: Tensor

    def __init__(self, count: int = 3) -> None:
        super().__init__()
        self.register_buffer("psf", PSF.clone())
        learn = ("lam", "rho", "group_weights")
        self.stages = nn.ModuleList(
            OGSTV2d(4e-4, psf=PSF, iters=6, learn=learn) for _ in range(count)
        )
        self.feedback = nn.Parameter(torch.full((count - 1,), 0.3))
        self.blend = nn.Parameter(torch.zeros(count))

    def forward(self, y: Tensor) -> Tensor:
        estimates = [self.stages[0](y)]
        target = y
        for stage, share in zip(self.stages[1:], self.feedback, strict=True):
            # Near the edge the blur needs pixels that the estimate does not hold.
            residual = y[..., 4:-4, 4:-4] - conv2d(estimates[-1], self.psf[None, None])
            target = target + share * nn.functional.pad(residual, [4] * 4)
            estimates.append(stage(target))
        return torch.stack(estimates, -1) @ (1 / len(estimates) + self.blend - self.blend.mean())


def make_recipe(options: argparse.Namespace) -> Recipe:
    crops = Crops(options)

    def degrade(scene: Tensor) -> Example:
        blurred = conv2d(scene, PSF[None, None])
        return scene[:, 4:-4, 4:-4], blurred + SIGMA * torch.randn_like(blurred)

    def baseline(y: Tensor) -> Tensor:
        return F.ogstv2d(y, F.suggest_lam(F.ogstv2d, y, sigma=SIGMA, psf=PSF.to(y)), psf=PSF.to(y))

    return Recipe(
        Stages(), lambda: degrade(crops.draw()), [degrade(x) for x in crops.validation], baseline
    )


if __name__ == "__main__":
    parser = make_parser(__doc__, steps=600, batch=4, lr=0.05)
    add_image_options(parser, crop=64)
    train(make_recipe, parser.parse_args())
