"""Train a 1-D network around MTVD1d on piecewise-constant signals.

The baseline is ``mtvd1d`` with the single ``lam`` that is best on the validation signals.
"""

import argparse

import torch
from torch import Tensor, nn

import torch_ogstv.functional as F
from torch_ogstv import MTVD1d, TV1d

from .trainer import Example, Recipe, make_parser, train

LENGTH, SIGMA = 256, 0.1


class JumpFinder(nn.Module):
    """A first pass of TV shows a CNN where the jumps are, and it lowers ``lam`` there for MTVD."""

    def __init__(self) -> None:
        super().__init__()
        self.first = TV1d(2 * SIGMA, learn=("lam",))
        self.predict = nn.Sequential(
            *(nn.Conv1d(2, 16, 9, padding=4), nn.SiLU()),
            *(nn.Conv1d(16, 16, 5, padding=4, dilation=2), nn.SiLU()),
            nn.Conv1d(16, 1, 5, padding=2),
        )
        self.second = MTVD1d(nonconvexity=0.5, iters=5, learn=("nonconvexity",))

    def forward(self, y: Tensor) -> Tensor:
        evidence = torch.cat([self.first(y).diff().abs() * 3, y.diff()], 1) / SIGMA
        x: Tensor = self.second(y, 8 * SIGMA * self.predict(evidence).sigmoid())
        return x


def draw() -> Example:
    segment = (torch.rand(1, LENGTH) < 0.04).cumsum(1)
    clean = torch.rand(LENGTH + 1)[segment]
    return clean, clean + SIGMA * torch.randn_like(clean)


def make_recipe(options: argparse.Namespace) -> Recipe:
    validation = [draw() for _ in range(100)]
    clean, y = (torch.cat(parts) for parts in zip(*validation, strict=True))
    candidates = (SIGMA * 1.15**k for k in range(16))
    lam = min(
        candidates, key=lambda lam: float((F.mtvd1d(y, lam) - clean).square().mean(1).log().mean())
    )
    return Recipe(JumpFinder(), draw, validation, lambda y: F.mtvd1d(y, lam))


if __name__ == "__main__":
    train(make_recipe, make_parser(__doc__, steps=1500, batch=16, lr=0.01).parse_args())
