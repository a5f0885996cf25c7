"""How often `denoise` makes a crop of a reduced photograph worse, under faint white noise."""

import argparse
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

import torch_ogstv.functional as F
from training.data import load_folder

from .degrade import header, row

SIDES = (32, 64, 128)
LEVELS = (2, 5, 15)  # of 255
HARM = -0.5  # dB


def gains(images: Sequence[Tensor], side: int, level: float) -> Iterator[float]:
    """In decibels, on the middle of each image at half its size, in 8 bits."""
    generator = torch.Generator().manual_seed(0)
    for image in images:
        half = avg_pool2d(image, 2)
        top, left = (max(n - side, 0) // 2 for n in half.shape[1:])
        clean = half[:, top : top + side, left : left + side]
        y = (255 * clean + level * torch.randn(clean.shape, generator=generator)).round() / 255
        with warnings.catch_warnings(action="ignore"), torch.no_grad():
            ratio = (y - clean).square().mean() / (F.denoise(y) - clean).square().mean()
        yield 10 * float(ratio.log10())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="clean images")
    parser.add_argument("--colour", action="store_true")
    arguments = parser.parse_args()
    images = load_folder(arguments.folder, colour=arguments.colour)
    header("crops that lose 0.5 dB; mean gain, least (dB)", *(f"σ = {n}" for n in LEVELS))
    for side in SIDES:
        found = (torch.tensor(list(gains(images, side, level))) for level in LEVELS)
        row(f"{side}²", *(f"{(x < HARM).sum()}; {x.mean():.2f}, {x.min():.1f}" for x in found))


if __name__ == "__main__":
    main()
