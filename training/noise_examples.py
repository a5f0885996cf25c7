"""The pictures that the noise estimator learns from, and what it is shown of each."""

import itertools
import random
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torchvision.transforms import v2

from torch_ogstv._estimation.blind import estimator
from torch_ogstv._estimation.blind.bands import cell_powers
from torch_ogstv._estimation.blind.components import components_of, mixed
from torch_ogstv._estimation.blind.noise_model import read_planes

from .draws import between, chance
from .scenes import Photograph, quiet_roughness, scene
from .simulate import observed, stored


class Examples(NamedTuple):
    """One for each component of each picture."""

    features: Tensor
    baseline: Tensor
    noise: Tensor

    @staticmethod
    def of(pictures: Iterable[tuple[Tensor, Tensor]]) -> "Examples":
        rows = [row for noisy, truth in pictures for row in _rows(noisy, truth)]
        return Examples._make(map(torch.stack, zip(*rows, strict=True)))

    def plus(self, others: "Examples") -> "Examples":
        return Examples._make(map(torch.cat, zip(self, others, strict=True)))

    def at(self, indices: Tensor) -> "Examples":
        return Examples._make(x[indices] for x in self)


def _rows(noisy: Tensor, truth: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    components = components_of(noisy)
    noise = mixed(components.basis, noisy - truth)
    for plane, reading in zip(noise, read_planes(components), strict=True):
        if reading is not None and estimator.baseline(reading[0]).min() > 0:
            powers = cell_powers(plane[None])
            by_bin = torch.stack([powers[:, cells].mean(1) for cells in reading[0].bins])
            baseline = components.unit**2 * estimator.baseline(reading[0])
            yield estimator.features(*reading), baseline[None].sqrt(), by_bin.sqrt()


def simulated(photographs: list[Photograph], count: int) -> Iterator[tuple[Tensor, Tensor]]:
    for _ in range(count):
        yield observed(scene(random.choice(photographs), round(between(64, 300)), grey=chance(0.6)))


def large_crops(photographs: list[Photograph], count: int) -> Iterator[Tensor]:
    for x in _by_turns(photographs, count):
        sides = [round(between(side / 2.5, side)) if chance(0.7) else side for side in x.shape[1:]]
        yield _finished(v2.RandomCrop(sides)(x))


def busy_crops(photographs: list[Photograph], count: int) -> Iterator[Tensor]:
    """Small ones, which often have texture from edge to edge."""
    for x in _by_turns(photographs, count):
        crop = v2.RandomCrop([round(between(side / 5, side / 1.5)) for side in x.shape[1:]])
        yield _finished(max((crop(x) for _ in range(4)), key=quiet_roughness))


def untouched(crops: Iterable[Tensor]) -> Iterator[tuple[Tensor, Tensor]]:
    return ((x, x) for x in crops)


def faintly_noisy(crops: Iterable[Tensor]) -> Iterator[tuple[Tensor, Tensor]]:
    """With white noise, which a busy picture all but hides."""
    return ((x + between(0.012, 0.1) * torch.randn_like(x), x) for x in crops)


def _by_turns(photographs: list[Photograph], count: int) -> Iterator[Tensor]:
    """Some of them reduced, which makes their texture finer."""
    for photograph in itertools.islice(itertools.cycle(photographs), count):
        x = photograph.original
        if chance(0.3):
            side = round(between(0.5, 1) * min(x.shape[1:]))
            x = v2.functional.resize(x, side, v2.InterpolationMode.BICUBIC)
        yield x


def _finished(x: Tensor) -> Tensor:
    return stored(x.mean(0, keepdim=True) if chance(0.6) else x, quality=None)
