"""Train the perceptron that tells noise from texture in `functional.denoise`."""

import argparse
import random
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

from torch_ogstv._estimation.blind import judge
from torch_ogstv._estimation.blind.bands import BANDS, BINS, cell_powers
from torch_ogstv._estimation.blind.components import components_of, mixed
from torch_ogstv._estimation.blind.profile import read_planes

from .data import load_folder
from .draws import between, chance
from .scenes import Photograph, scene
from .simulate import observed

# An error in a band's deviation counts beside these, if the noise is less. Smoothing away this much
# of a clean picture changes it by about a hundredth, and a real one has that much noise anyway.
_HARMLESS = torch.tensor([3, 7, 12, 16]) / 255
_INVISIBLE = 2 / 255
_JITTER = 0.08  # of the features, so that no decision rests on a quirk of the simulation
_BATCH = 256


def examples(photographs: list[Photograph], count: int) -> Iterator[tuple[Tensor, ...]]:
    """For each component of each picture, its features, its baseline and its noise."""
    for _ in range(count):
        clean = scene(random.choice(photographs), round(between(64, 300)), grey=chance(0.6))
        noisy, truth = observed(clean)
        components = components_of(noisy)
        noise = mixed(components.basis, noisy - truth)
        for plane, reading in zip(noise, read_planes(components), strict=True):
            if reading is not None and judge.baseline(reading[0]).min() > 0:
                powers = cell_powers(plane[None])
                by_bin = torch.stack([powers[:, cells].mean(1) for cells in reading[0].bins])
                baseline = components.unit**2 * judge.baseline(reading[0])
                yield judge.features(*reading), baseline[None].sqrt(), by_bin.sqrt()


def error(network: torch.nn.Module, features: Tensor, baseline: Tensor, noise: Tensor) -> Tensor:
    """Of the deviation. Taking strong texture for noise costs far more than missing the noise."""
    predicted = baseline * (network(features).view(-1, BINS, BANDS).clamp(max=12) / 2).exp()
    floor = torch.where(predicted > noise, _HARMLESS, _INVISIBLE)
    relative = (predicted - noise) / torch.hypot(noise, floor)
    return torch.nn.functional.huber_loss(relative, torch.zeros_like(relative), delta=0.5)


def train(training: list[Tensor], validation: list[Tensor], steps: int) -> torch.nn.Module:
    network = judge.perceptron()
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, total_steps=steps)
    for step in range(1, steps + 1):
        batch = torch.randint(len(training[0]), (_BATCH,))
        optimiser.zero_grad()
        features, *targets = (x[batch] for x in training)
        error(network, features + _JITTER * torch.randn_like(features), *targets).backward()
        optimiser.step()
        schedule.step()
        if step % (steps // 5) == 0:
            network.eval()
            errors = (f"{error(network, *part).item():.4f}" for part in (training, validation))
            print("step {}: training {}, validation {}".format(step, *errors))
            network.train()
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
    training, validation = (
        [torch.stack(column) for column in zip(*examples(part, count), strict=True)]
        for part, count in ((others, options.pictures), (held_out, options.pictures // 20))
    )
    torch.save(train(training, validation, options.steps).state_dict(), options.out)


if __name__ == "__main__":
    main()
