"""Improve the schedules of `OGSNet.restore` by a search of their entries, and print them."""

import argparse
import itertools
import random

import torch
from torch import Tensor
from torch.nn.functional import conv2d, pad
from tqdm import tqdm

from torch_ogstv.models import OGSNet
from torch_ogstv.models._first_guesses import FirstGuesses
from torch_ogstv.models._ogsnet import TWO_SCALES
from torch_ogstv.models._restoration import (
    SCHEDULES,
    Degraded,
    restored,
    schedule_for,
)

from .blurs import FAINT_NOISE, any_blur
from .data import Crops, add_image_options
from .draws import between, chance

Example = tuple[Tensor, Degraded, float]  # the truth, what is known, and the noise

_LEAST_GAIN = 0.003  # dB


def blurred(clean: Tensor, missing: float = 0) -> Example:
    sigma = (between(0.3, 1.5) if chance(0.5 if missing else 0.1) else between(1.5, 10)) / 255
    psf, stated = any_blur(known=sigma < FAINT_NOISE)
    circular, rim = chance(0.6), len(psf) // 2
    y = conv2d(pad(clean, [rim * circular] * 4, mode="circular"), psf.flip(0, 1)[None, None])
    mask = torch.rand_like(y) > missing if missing else None
    degraded = Degraded.of(y + sigma * torch.randn_like(y), stated, mask, circular)
    return clean if circular else clean[..., rim:-rim, rim:-rim], degraded, sigma


def blurred_and_gapped(clean: Tensor) -> Example:
    return blurred(clean, missing=random.uniform(0.1, 0.6))


def gapped(clean: Tensor) -> Example:
    sigma = between(2, 40) / 255 if chance(0.5) else 0.0
    mask = torch.rand_like(clean) > random.uniform(0.02, 0.85)
    return clean, Degraded.of(clean + sigma * torch.randn_like(clean), None, mask, False), sigma


_DEGRADATIONS = {"blur": blurred, "gaps": gapped, "both": blurred_and_gapped}


def search(start: Tensor, examples: list[Example], step: float) -> Tensor:
    """One sweep over the entries. On so few, that did better than stochastic gradients."""
    net = OGSNet.pretrained("grey")
    guesses = FirstGuesses(TWO_SCALES["grey"], torch.device("cpu"))

    def mean_psnr(ends: Tensor) -> float:
        total = 0.0
        for clean, degraded, sigma in examples:
            schedule = schedule_for(degraded, None, ends)
            x = restored(degraded, torch.full((1, 1, 1, 1), sigma), net, guesses, schedule)
            total -= 10 * float((x - clean).square().mean().log10())
        return total / len(examples)

    best, score = start, mean_psnr(start)
    for row, column in tqdm(list(itertools.product(*map(range, start.shape)))):
        for move in (step, -step):
            trial = best.clone()
            trial[row, column] += move
            if (found := mean_psnr(trial)) > score + _LEAST_GAIN:
                best, score = trial, found
                break
    return best


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_image_options(parser, crop=112)
    parser.add_argument("--examples", type=int, default=32, help="for each schedule")
    parser.add_argument("--step", type=float, default=0.15, help="by which an entry is moved")
    parser.add_argument("--only", nargs="+", choices=SCHEDULES, default=list(SCHEDULES))
    options = parser.parse_args()
    torch.manual_seed(0)
    random.seed(0)
    crops = Crops(options)
    for name in options.only:
        start, degrade = SCHEDULES[name], _DEGRADATIONS[name]
        examples = [degrade(crops.draw()[None]) for _ in range(options.examples)]
        rows = search(torch.tensor(start), examples, options.step).tolist()
        print(f'"{name}":', tuple(tuple(round(x, 2) for x in row) for row in rows), flush=True)


if __name__ == "__main__":
    main()
