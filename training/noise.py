"""Train the perceptron that tells noise from texture in `functional.denoise`."""

import argparse
import itertools
import random
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import huber_loss
from torchvision.transforms import v2

from torch_ogstv._estimation.blind import judge
from torch_ogstv._estimation.blind.bands import BANDS, BINS, cell_powers
from torch_ogstv._estimation.blind.components import components_of, mixed
from torch_ogstv._estimation.blind.profile import read_planes

from .data import load_folder
from .draws import between, chance
from .scenes import Photograph, scene
from .simulate import observed, stored

# An error in a band's deviation counts beside these, if the noise is less. Smoothing away this much
# of a clean picture changes it by about a hundredth, and a real one has that much noise anyway.
_HARMLESS = torch.tensor([3, 7, 12, 16]) / 255
_INVISIBLE = 2 / 255
_JITTER = 0.08  # of the features, so that no decision rests on a quirk of the simulation
_BATCH = 256
_HARD_BATCH = 32  # clean pictures that join each batch
_RANKING_STEPS = 200  # between two reckonings of their errors
_LEAST_ODDS = 1e-9
_BICUBIC = v2.InterpolationMode.BICUBIC


class Examples(NamedTuple):
    """One for each component of each picture."""

    features: Tensor
    baseline: Tensor
    noise: Tensor

    @staticmethod
    def of(pictures: Iterable[tuple[Tensor, Tensor]]) -> "Examples":
        rows = [row for noisy, truth in pictures for row in _rows(noisy, truth)]
        return Examples._make(map(torch.stack, zip(*rows, strict=True)))

    def at(self, indices: Tensor) -> "Examples":
        return Examples._make(x[indices] for x in self)


def _rows(noisy: Tensor, truth: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    components = components_of(noisy)
    noise = mixed(components.basis, noisy - truth)
    for plane, reading in zip(noise, read_planes(components), strict=True):
        if reading is not None and judge.baseline(reading[0]).min() > 0:
            powers = cell_powers(plane[None])
            by_bin = torch.stack([powers[:, cells].mean(1) for cells in reading[0].bins])
            baseline = components.unit**2 * judge.baseline(reading[0])
            yield judge.features(*reading), baseline[None].sqrt(), by_bin.sqrt()


def simulated(photographs: list[Photograph], count: int) -> Iterator[tuple[Tensor, Tensor]]:
    for _ in range(count):
        yield observed(scene(random.choice(photographs), round(between(64, 300)), grey=chance(0.6)))


def untouched(photographs: list[Photograph], count: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Large crops without added noise, some of them reduced, which makes their texture finer."""
    for photograph in itertools.islice(itertools.cycle(photographs), count):
        x = photograph.original
        if chance(0.3):
            x = v2.functional.resize(x, round(between(0.5, 1) * min(x.shape[1:])), _BICUBIC)
        sides = [round(between(side / 2.5, side)) if chance(0.7) else side for side in x.shape[1:]]
        x = v2.RandomCrop(sides)(x)
        if chance(0.6):
            x = x.mean(0, keepdim=True)
        x = stored(x, quality=None)
        yield x, x


def errors(network: torch.nn.Module, examples: Examples) -> Tensor:
    """Of the deviation. Taking strong texture for noise costs far more than missing the noise."""
    features, baseline, noise = examples
    predicted = baseline * (network(features).view(-1, BINS, BANDS).clamp(max=12) / 2).exp()
    floor = torch.where(predicted > noise, _HARMLESS, _INVISIBLE)
    relative = (predicted - noise) / torch.hypot(noise, floor)
    losses = huber_loss(relative, torch.zeros_like(relative), reduction="none", delta=0.5)
    return losses.mean((1, 2))


@torch.no_grad()
def _settled_errors(network: torch.nn.Module, examples: Examples) -> Tensor:
    """Without dropout."""
    found = errors(network.eval(), examples)
    network.train()
    return found


def _hard_batches(network: torch.nn.Module, clean: Examples) -> Iterator[Examples]:
    """Drawn by their present error, since a meadow that passes for noise is rare."""
    while True:
        odds = _settled_errors(network, clean) + _LEAST_ODDS
        picks = torch.multinomial(odds, _RANKING_STEPS * _HARD_BATCH, replacement=True)
        yield from map(clean.at, picks.split(_HARD_BATCH))


def train(training: Examples, clean: Examples, validation: Examples, steps: int) -> torch.nn.Module:
    network = judge.perceptron()
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, total_steps=steps)
    hard_batches = _hard_batches(network, clean)
    for step in range(1, steps + 1):
        ordinary = training.at(torch.randint(len(training.features), (_BATCH,)))
        batch = Examples._make(map(torch.cat, zip(ordinary, next(hard_batches), strict=True)))
        jittered = batch.features + _JITTER * torch.randn_like(batch.features)
        optimiser.zero_grad()
        errors(network, batch._replace(features=jittered)).mean().backward()
        optimiser.step()
        schedule.step()
        if step % (steps // 5) == 0:
            means = (_settled_errors(network, part).mean() for part in (training, validation))
            print("step {}: training {:.4f}, validation {:.4f}".format(step, *means))
    return network


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="colour photographs")
    parser.add_argument("--out", type=Path, default="judge.pt")
    parser.add_argument("--pictures", type=int, default=40_000, help="how many to simulate")
    parser.add_argument("--steps", type=int, default=30_000)
    options = parser.parse_args()
    random.seed(0)
    torch.manual_seed(0)
    torch.set_num_threads(1)

    photographs = list(map(Photograph.of, load_folder(options.folder, 64, colour=True)))
    held_out = photographs[::20]
    others = [x for index, x in enumerate(photographs) if index % 20]
    training = Examples.of(simulated(others, options.pictures))
    validation = Examples.of(simulated(held_out, options.pictures // 20))
    clean = Examples.of(untouched(others, options.pictures // 6))
    torch.save(train(training, clean, validation, options.steps).state_dict(), options.out)


if __name__ == "__main__":
    main()
