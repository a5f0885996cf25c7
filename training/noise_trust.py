"""Train the perceptron that tells how much of an estimate of the noise can be trusted.

It is judged by the error that Wiener's filter would leave in each cell and band, if it went by the
trusted noise. That is least at the true noise, and rises steeply above it where there is detail. So
the perceptron holds back just where the evidence leaves room for doubt.
"""

import argparse
import random
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torchvision.transforms import v2

from torch_ogstv._estimation.blind import estimator
from torch_ogstv._estimation.blind.bands import WHITE_VARIANCES, cell_powers
from torch_ogstv._estimation.blind.components import components_of, mixed
from torch_ogstv._estimation.blind.noise_model import estimated, evidence_for, read_planes

from .data import load_folder
from .draws import between, chance
from .scenes import Photograph, quiet_roughness, scene, texture
from .simulate import blurred, observed, stored

_SHARES = torch.linspace(0, 1, 21)  # of the estimated deviation
_INVISIBLE = 0.5 / 255  # An error below this does not matter,
_HARMLESS = 2 / 255  # nor below this in a clean picture, which has that much noise of its own.
_FEAR, _WORST = 14.0, 3.0  # Harm counts so many times more, up to so many decibels.
_JITTER = 0.08  # of the features, so that no decision rests on a quirk of the simulation
_BATCH = 512


class Examples(NamedTuple):
    """One for each component of each picture."""

    features: Tensor
    errors: Tensor  # mean squares, at each of the shares


def pictures(photographs: list[Photograph], count: int) -> Iterator[tuple[Tensor, Tensor]]:
    for _ in range(count):
        photograph = random.choice(photographs)
        if chance(0.04):
            yield _all_over()
        elif chance(0.1):
            yield _large(photograph.original)
        elif chance(0.4):
            yield observed(scene(photograph, round(between(32, 260)), grey=chance(0.6)))
        else:
            clean = _thumbnail(photograph.original)
            noisy = clean + between(0.005, 0.15) * torch.randn_like(clean) * chance(0.92)
            yield stored(noisy, quality=None) if chance(0.5) else noisy, clean


def _large(photograph: Tensor) -> tuple[Tensor, Tensor]:
    """Many cells leave less doubt: a texture from edge to edge, or most of a photograph."""
    if chance(0.6):
        x = texture(photograph, round(between(160, 400)))
    else:
        x = v2.RandomCrop([round(between(n / 2.5, n)) for n in photograph.shape[1:]])(photograph)
    x = x.mean(0, keepdim=True) if chance(0.85) else x
    return stored(x + between(0.008, 0.08) * torch.randn_like(x) * chance(0.75), None), x


def _all_over() -> tuple[Tensor, Tensor]:
    """A Gaussian texture is a camera's noise with no scene beneath it, and is best left alone."""
    side, width = round(between(48, 260)), between(0.55, 2)
    x = blurred(torch.randn(1, side, side), width, width * between(0.7, 1.4))
    x = 0.5 + between(0.03, 0.2) * x / x.std()
    return x + between(0.01, 0.3) * x.std() * torch.randn_like(x), x


def _thumbnail(x: Tensor) -> Tensor:
    """A crop of a reduced photograph, whose finest detail is as strong as any."""
    x = x.mean(0, keepdim=True) if chance(0.7) else x
    if chance(0.5):
        x = torch.nn.functional.avg_pool2d(x, random.choice([1, 2, 2, 3, 4]))
    else:
        shorter = round(between(0.25, 1) * min(x.shape[1:]))
        x = v2.functional.resize(x, shorter, v2.InterpolationMode.BICUBIC).clamp(0, 1)
    side = between(16, 240)
    crop = v2.RandomCrop([min(round(side * between(0.8, 1.25)), n) for n in x.shape[1:]])
    x = max((crop(x) for _ in range(random.choice([1, 1, 4]))), key=quiet_roughness)
    return x.mT.contiguous() if chance(0.5) else x


def rows(noisy: Tensor, truth: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    components = components_of(noisy)
    noise = mixed(components.basis, noisy - truth) / components.unit
    for index, reading in enumerate(read_planes(components)):
        model = estimated(components, index, reading)
        if reading is None or not model.powers.any():
            continue
        plane, bins = components.planes[index, None], reading[0].bins
        detail, actual = cell_powers(plane - noise[index]), cell_powers(noise[index, None])
        errors = []
        for cells, claimed in zip(bins, model.powers, strict=True):
            signal, level = detail[:, cells], actual[:, cells].mean(1, keepdim=True)
            removed = _SHARES.view(-1, 1, 1) ** 2 * claimed[:, None] / (signal + level + 1e-12)
            removed = removed.clamp(max=1)
            errors.append(removed.square() * signal + (1 - removed).square() * level)
        error = components.unit**2 * torch.cat(errors, 2).mean(2) @ torch.tensor(WHITE_VARIANCES)
        yield evidence_for(model, reading), error


def costs(errors: Tensor) -> Tensor:
    """In decibels over the best share, with any harm counted again."""
    noise = errors[:, :1]
    floor = torch.where(noise < _INVISIBLE**2, _HARMLESS, _INVISIBLE)
    decibels = 10 * ((errors + floor**2) / (noise + floor**2)).log10()
    decibels = decibels + _FEAR * decibels.clamp(0, _WORST)
    return decibels - decibels.amin(1, keepdim=True)


def train(examples: Examples, steps: int) -> nn.Module:
    network, table = estimator.judge(), costs(examples.errors)
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.1, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 3e-3, total_steps=steps)
    for _ in range(steps):
        batch = torch.randint(len(table), (_BATCH,))
        features = examples.features[batch]
        place = network(features + _JITTER * torch.randn_like(features)) * (len(_SHARES) - 1)
        below = place.long().clamp(max=len(_SHARES) - 2)
        low, high = (table[batch].gather(1, index) for index in (below, below + 1))
        optimiser.zero_grad()
        torch.lerp(low, high, place - below).mean().backward()
        optimiser.step()
        schedule.step()
    return network


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="colour photographs")
    parser.add_argument("--out", type=Path, default="trust.pt")
    parser.add_argument("--pictures", type=int, default=76_000, help="how many to simulate")
    parser.add_argument("--steps", type=int, default=24_000)
    options = parser.parse_args()
    random.seed(0)
    torch.manual_seed(0)
    torch.set_num_threads(1)

    photographs = list(map(Photograph.of, load_folder(options.folder, 64, colour=True)))
    others = [x for index, x in enumerate(photographs) if index % 10]  # The rest are for checking.
    with torch.no_grad():
        found = [row for pair in pictures(others, options.pictures) for row in rows(*pair)]
    examples = Examples._make(map(torch.stack, zip(*found, strict=True)))
    torch.save(train(examples, options.steps).state_dict(), options.out)


if __name__ == "__main__":
    main()
