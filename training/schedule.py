"""Improve the schedules of `OGSNet.restore` by a search of their entries, and print them."""

import argparse
import itertools
import random

import torch
from torch import Tensor
from torch.nn.functional import conv2d, pad
from torchvision.transforms import v2
from tqdm import tqdm

from torch_ogstv.models import OGSNet
from torch_ogstv.models._filler import trained_filler
from torch_ogstv.models._ogsnet import TWO_SCALES
from torch_ogstv.models._restoration import (
    BLUR_SCHEDULE,
    GAP_SCHEDULE,
    Scene,
    restored,
    schedule_for,
)

from .data import Crops, add_image_options
from .draws import between, chance

Example = tuple[Tensor, Scene, float]  # the truth, what is known, and the noise

_LEAST_GAIN = 0.003  # dB


def shake(side: int) -> Tensor:
    """The path of a hand that wanders and dwells."""
    path = torch.randn(200, 2).cumsum(0).add(8 * torch.randn(2)).cumsum(0)
    path = path - path.mean(0)
    places = (side // 2 + path * (side // 2 - 1) / path.abs().max()).round().long()
    trace = torch.zeros(side, side).index_put_(tuple(places.T), torch.ones(()), accumulate=True)
    psf: Tensor = v2.functional.gaussian_blur(trace[None], [3, 3], [between(0.3, 0.7)] * 2)[0]
    return psf / psf.sum()


def lens(width: float, order: float) -> Tensor:
    """A Gaussian for an ``order`` of two, and more like a disc above that."""
    places = torch.arange(-6.0, 7) / (width * 2**0.5)
    psf = torch.exp(-(torch.hypot(places, places[:, None]) ** order))
    return psf / psf.sum()


def blurred(clean: Tensor) -> Example:
    if chance(0.7):
        psf = stated = shake(random.choice([11, 15, 21]))
    else:
        width, order = between(1, 2.5), random.choice([2, 2, 8])
        psf, stated = lens(width, order), lens(width * random.choice([0.9, 1, 1.1]), order)
    sigma, circular = between(1.5, 10) / 255, chance(0.6)
    rim = len(psf) // 2
    y = conv2d(pad(clean, [rim * circular] * 4, mode="circular"), psf.flip(0, 1)[None, None])
    scene = Scene.of(y + sigma * torch.randn_like(y), stated, None, circular)
    return clean if circular else clean[..., rim:-rim, rim:-rim], scene, sigma


def gapped(clean: Tensor) -> Example:
    sigma = between(2, 40) / 255 if chance(0.5) else 0.0
    mask = torch.rand_like(clean) > random.uniform(0.02, 0.85)
    return clean, Scene.of(clean + sigma * torch.randn_like(clean), None, mask, False), sigma


def search(start: Tensor, examples: list[Example], step: float) -> Tensor:
    """One sweep over the entries. On so few, that did better than stochastic gradients."""
    net = OGSNet.pretrained("grey")
    filler = trained_filler(TWO_SCALES["grey"], torch.device("cpu"))

    def mean_psnr(ends: Tensor) -> float:
        total = 0.0
        for clean, scene, sigma in examples:
            schedule = schedule_for(scene, None, ends)
            x = restored(scene, torch.full((1, 1, 1, 1), sigma), net, filler, schedule)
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
    options = parser.parse_args()
    torch.manual_seed(0)
    random.seed(0)
    crops = Crops(options)
    for name, start, degrade in (
        ("BLUR_SCHEDULE", BLUR_SCHEDULE, blurred),
        ("GAP_SCHEDULE", GAP_SCHEDULE, gapped),
    ):
        examples = [degrade(crops.draw()[None]) for _ in range(options.examples)]
        rows = search(torch.tensor(start), examples, options.step).tolist()
        print(name, "=", tuple(tuple(round(x, 2) for x in row) for row in rows), flush=True)


if __name__ == "__main__":
    main()
