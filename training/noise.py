"""Train the perceptrons that tell noise from texture in `functional.denoise`."""

import argparse
import itertools
import random
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import huber_loss

from torch_ogstv._estimation.blind import estimator
from torch_ogstv._estimation.blind.bands import BANDS, BINS

from .data import load_folder
from .noise_examples import Examples, busy_crops, faintly_noisy, large_crops, simulated, untouched
from .scenes import Photograph

# An error in a band's deviation counts beside these, if the noise is less. Smoothing away this much
# of a clean picture changes it by about a hundredth, and a real one has that much noise anyway.
_HARMLESS = torch.tensor([3, 7, 12, 16]) / 255
_INVISIBLE = 2 / 255
_JITTER = 0.08  # of the features, so that no decision rests on a quirk of the simulation
_BATCH = 256
# Pictures with large errors join each batch: so many clean ones, and so many with faint noise.
_CLEAN_BATCH = 64
_FAINT_BATCH = 24
_RANKING_STEPS = 400  # between two reckonings of their errors
_LEAST_ODDS = 1e-9


class Pools(NamedTuple):
    simulated: Examples
    clean: Examples
    faint: Examples
    validation: Examples


def errors(network: nn.Module, examples: Examples) -> Tensor:
    """Of the deviation. Taking strong texture for noise costs far more than missing the noise."""
    features, baseline, noise = examples
    predicted = baseline * (network(features).view(-1, BINS, BANDS).clamp(max=12) / 2).exp()
    floor = torch.where(predicted > noise, _HARMLESS, _INVISIBLE)
    relative = (predicted - noise) / torch.hypot(noise, floor)
    losses = huber_loss(relative, torch.zeros_like(relative), reduction="none", delta=0.5)
    return losses.mean((1, 2))


@torch.no_grad()
def _settled_errors(network: nn.Module, examples: Examples) -> Tensor:
    """Without dropout."""
    found = errors(network.eval(), examples)
    network.train()
    return found


def _hard_batches(network: nn.Module, pool: Examples, size: int) -> Iterator[Examples]:
    """Drawn by their present error, since a meadow that passes for noise is rare."""
    while True:
        odds = _settled_errors(network, pool) + _LEAST_ODDS
        picks = torch.multinomial(odds, _RANKING_STEPS * size, replacement=True)
        yield from map(pool.at, picks.split(size))


def train(pools: Pools, steps: int) -> nn.Module:
    network = estimator.perceptron()
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.1, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, total_steps=steps)
    clean = _hard_batches(network, pools.clean, _CLEAN_BATCH)
    faint = _hard_batches(network, pools.faint, _FAINT_BATCH)
    for step in range(1, steps + 1):
        ordinary = pools.simulated.at(torch.randint(len(pools.simulated.features), (_BATCH,)))
        batch = ordinary.plus(next(clean)).plus(next(faint))
        jittered = batch.features + _JITTER * torch.randn_like(batch.features)
        optimiser.zero_grad()
        errors(network, batch._replace(features=jittered)).mean().backward()
        optimiser.step()
        schedule.step()
        if step % (steps // 5) == 0:
            parts = (pools.simulated, pools.validation)
            means = (_settled_errors(network, part).mean() for part in parts)
            print("step {}: training {:.4f}, validation {:.4f}".format(step, *means))
    return network


def clean_pool(photographs: list[Photograph], pictures: int) -> Examples:
    _seed(1)
    crops = (large_crops(photographs, pictures // 8), busy_crops(photographs, pictures // 8))
    return Examples.of(untouched(itertools.chain(*crops)))


def faint_pool(photographs: list[Photograph], pictures: int) -> Examples:
    _seed(2)
    crops = (large_crops(photographs, pictures // 16), busy_crops(photographs, pictures // 8))
    return Examples.of(faintly_noisy(itertools.chain(*crops)))


def _seed(seed: int) -> None:
    random.seed(seed)
    torch.manual_seed(seed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="colour photographs")
    parser.add_argument("--out", type=Path, default="estimator.pt")
    parser.add_argument("--pictures", type=int, default=40_000, help="how many to simulate")
    parser.add_argument("--steps", type=int, default=30_000, help="for each perceptron")
    options = parser.parse_args()
    _seed(0)
    torch.set_num_threads(1)

    photographs = list(map(Photograph.of, load_folder(options.folder, 64, colour=True)))
    held_out = photographs[::20]
    others = [x for index, x in enumerate(photographs) if index % 20]
    pools = Pools(
        simulated=Examples.of(simulated(others, options.pictures)),
        validation=Examples.of(simulated(held_out, options.pictures // 20)),
        clean=clean_pool(others, options.pictures),
        faint=faint_pool(others, options.pictures),
    )
    ensemble = nn.ModuleList()
    for seed in range(estimator.ENSEMBLE):
        _seed(seed)
        ensemble.append(train(pools, options.steps))
    torch.save(ensemble.state_dict(), options.out)


if __name__ == "__main__":
    main()
