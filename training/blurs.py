"""Simulated blurs: camera shake, and lenses."""

import random

import torch
from torch import Tensor
from torch.nn.functional import pad
from torchvision.transforms import v2

from .draws import between, chance

SIDE = 21  # of every kernel
LENSES = 0.35  # their share of the blurs
FAINT_NOISE = 1.5 / 255  # Below this, a wrong kernel would be the larger error by far.


def shake(side: int) -> Tensor:
    """The path of a hand that wanders and dwells."""
    path = torch.randn(200, 2).cumsum(0).add(8 * torch.randn(2)).cumsum(0)
    path = path - path.mean(0)
    places = (side // 2 + path * (side // 2 - 1) / path.abs().max()).round().long()
    trace = torch.zeros(side, side).index_put_(tuple(places.T), torch.ones(()), accumulate=True)
    psf: Tensor = v2.functional.gaussian_blur(trace[None], [3, 3], [between(0.3, 0.7)] * 2)[0]
    return pad(psf / psf.sum(), [(SIDE - side) // 2] * 4)


def lens(width: float, order: float) -> Tensor:
    """A Gaussian for an ``order`` of two, and more like a disc above that."""
    places = (torch.arange(SIDE) - SIDE // 2) / (width * 2**0.5)
    psf = torch.exp(-(torch.hypot(places, places[:, None]) ** order))
    return psf / psf.sum()


def any_blur(lenses: float = LENSES, known: bool = False) -> tuple[Tensor, Tensor]:
    """A kernel, and what it is said to be. Unless ``known``, a lens's width may be 10% off."""
    if not chance(lenses):
        psf = shake(random.choice([9, 13, 17, 21, 21]))
        return psf, psf
    width, order = between(0.6, 2.6), random.choice([2, 2, 8])
    error = 1 if known else random.choice([0.9, 1, 1.1])
    return lens(width, order), lens(error * width, order)
