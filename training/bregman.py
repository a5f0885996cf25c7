"""The model of `deblur` in checkpoints and weights from before version 0.2."""

import argparse

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d

from torch_ogstv import OGSTV2d


class Bregman(nn.Module):
    """Each stage is a few ADMM steps on what the stages before have left unexplained.

    This is Bregman iteration: a stage restores ``y`` plus a share of the earlier residuals.
    """

    psf: Tensor

    def __init__(self, psf: Tensor, count: int = 3) -> None:
        super().__init__()
        self.register_buffer("psf", psf.clone())
        learn = ("lam", "rho", "group_weights")
        self.stages = nn.ModuleList(
            OGSTV2d(4e-4, psf=psf, iters=6, learn=learn) for _ in range(count)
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


def is_bregman_run(options: argparse.Namespace) -> bool:
    """Whether the run goes on from that model. The trainer reports a file that cannot be read."""
    checkpoint = options.out / "checkpoint.pt"
    try:
        stored = torch.load(checkpoint if checkpoint.exists() else options.start, "cpu")
        return "feedback" in stored.get("model", stored)
    except Exception:
        return False
