"""Fit the schedules of `OGSNet.restore` through its unrolled steps, and print them."""

import argparse
import math
import random
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import conv2d
from torchvision.transforms import v2
from tqdm import tqdm

from torch_ogstv.models import OGSNet
from torch_ogstv.models._filler import trained_filler
from torch_ogstv.models._ogsnet import TWO_SCALES
from torch_ogstv.models._restoration import Scene, restored

from .data import Crops, add_image_options
from .draws import between, chance

Example = tuple[Tensor, Scene, float]  # the truth, what is known, and the noise

_BLUR_STEPS = 8
_GAP_STEPS = 2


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
    if chance(0.6):
        psf = stated = shake(random.choice([11, 15, 21]))
    else:
        width, order = between(1, 2.5), random.choice([2, 2, 8])
        psf, stated = lens(width, order), lens(width * random.choice([0.92, 1, 1, 1.08]), order)
    rim, sigma, mask = len(psf) // 2, between(1.5, 10) / 255, None
    y = conv2d(clean, psf.flip(0, 1)[None, None])
    if chance(0.15):
        stated, sigma, mask = psf, between(0.3, 3) / 255, torch.rand_like(y) > between(0.1, 0.5)
    scene = Scene.of(y + sigma * torch.randn_like(y), stated, mask, circular=False)
    return clean[..., rim:-rim, rim:-rim], scene, sigma


def gapped(clean: Tensor) -> Example:
    sigma = between(2, 40) / 255 if chance(0.5) else 0.0
    mask = torch.rand_like(clean) > random.uniform(0.02, 0.85)
    return clean, Scene.of(clean + sigma * torch.randn_like(clean), None, mask, False), sigma


def fit(start: Tensor, degrade: Callable[[Tensor], Example], crops: Crops, updates: int) -> Tensor:
    net = OGSNet.pretrained("grey").requires_grad_(False)
    filler = trained_filler(TWO_SCALES["grey"], torch.device("cpu"))
    schedule = start.clone().requires_grad_()
    optimiser = torch.optim.Adam([schedule], betas=(0.9, 0.99))
    for update in tqdm(range(updates), mininterval=10):
        clean, scene, sigma = degrade(crops.draw()[None])
        x = restored(scene, torch.full((1, 1, 1, 1), sigma), net, filler, schedule)
        optimiser.zero_grad()
        (x - clean).square().mean().log().backward()
        torch.nn.utils.clip_grad_norm_([schedule], 0.3, error_if_nonfinite=True)
        optimiser.param_groups[0]["lr"] = 0.03 * math.cos(math.pi / 2 * update / updates) ** 2
        optimiser.step()
    return schedule.detach()


def falling(steps: int, first: float, last: float) -> Tensor:
    """Plain ADMM, whose noise level falls from the relief's to the data's, and a mean of two."""
    schedule = torch.tensor([0, 0, 0.7, 0, 1, 1]).repeat(steps, 1)
    schedule[:, 0] = torch.linspace(first, last, steps)
    schedule[:, 1] = torch.linspace(0 if steps > _GAP_STEPS else 1, 1, steps)
    schedule[-1, -1] = 0.5
    return schedule


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_image_options(parser, crop=112)
    parser.add_argument("--updates", type=int, default=600, help="for the blur; gaps take a third")
    options = parser.parse_args()
    torch.manual_seed(0)
    random.seed(0)
    crops = Crops(options)
    for name, start, degrade, updates in (
        ("BLUR_SCHEDULE", falling(_BLUR_STEPS, 1, 0.6), blurred, options.updates),
        ("GAP_SCHEDULE", falling(_GAP_STEPS, 0, -0.5), gapped, options.updates // 3),
    ):
        rows = fit(start, degrade, crops, updates).tolist()
        print(name, "=", tuple(tuple(round(x, 2) for x in row) for row in rows), flush=True)


if __name__ == "__main__":
    main()
