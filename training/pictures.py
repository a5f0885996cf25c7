"""A stock of simulated pictures, each with the noise that `noise_spectrum` finds in it.

A network that trains on the estimates, rather than on the true noise, learns how far to trust them.
"""

import random
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

import torch_ogstv.functional as F

from .data import random_crops
from .scenes import Photograph, scene
from .simulate import observed
from .trainer import Example

SIDE = 192
_REUSES = 8  # of a photograph, which takes longer to prepare than a picture does
_COARSENESS = 4  # of the stored spectrum


class _Picture(NamedTuple):
    """In half precision."""

    images: Tensor  # the truth's channels, then the noisy ones
    spectrum: Tensor


class Pictures:
    def __init__(self, source: Callable[[], Tensor], count: int, colour: bool, crop: int) -> None:
        random.seed(int(torch.randint(2**31, ())))
        self.stock = []
        for index in range(count):
            if index % _REUSES == 0:
                photograph = Photograph.of(source().expand(3, -1, -1))
            noisy, truth = observed(scene(photograph, max(SIDE, crop), grey=not colour))
            spectrum = avg_pool2d(F.noise_spectrum(noisy, opponent=colour), _COARSENESS)
            self.stock.append(_Picture(torch.cat([truth, noisy]).half(), spectrum.half()))
        self.transform = random_crops(crop)

    def draw(self) -> Example:
        images, spectrum = self.stock[int(torch.randint(len(self.stock), ()))]
        channels = spectrum.shape[1]
        spectrum = interpolate(spectrum, images.shape[1:])
        planes = self.transform(torch.cat([images, spectrum.flatten(0, 1)])).float()
        truth, noisy, *octaves = planes.split(channels)
        return truth, noisy, torch.stack(octaves)
