"""Fit how strongly `functional.denoise` smooths at each scale, by gradient descent."""

import argparse
import random
from pathlib import Path

import torch

from torch_ogstv._estimation.blind.components import components_of
from torch_ogstv._estimation.blind.noise_model import noise_models_of
from torch_ogstv._estimation.blind.removal import Tuning, removed

from .data import load_folder
from .draws import chance
from .scenes import Photograph, scene
from .simulate import observed

_START = Tuning(
    mixing=torch.tensor([[0.4, 0.05, 0.005], [0.1, 0.04, 0.01], [0.002, 0.005, 0.01]]),
    gain=torch.tensor(1.0),
    caution=torch.tensor(0.5),
)
_BATCH = 8
_INVISIBLE = 0.003  # An error below this does not matter,
_HARMLESS = 0.01  # nor below this in a clean picture, which has that much noise of its own.


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="colour photographs")
    parser.add_argument("--steps", type=int, default=150)
    options = parser.parse_args()
    random.seed(0)
    torch.manual_seed(0)
    torch.set_num_threads(1)

    photographs = list(map(Photograph.of, load_folder(options.folder, 64, colour=True)[::2]))
    logarithms = [x.log().requires_grad_() for x in _START]
    optimiser = torch.optim.Adam(logarithms)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.12, total_steps=options.steps)
    for _ in range(options.steps):
        optimiser.zero_grad()
        for _ in range(_BATCH):
            noisy, truth = observed(scene(random.choice(photographs), 128, grey=chance(0.5)))
            components = components_of(noisy)
            tuning = Tuning._make(x.exp() for x in logarithms)
            x = noisy + removed(components, noise_models_of(components), tuning, 3)
            floor = _HARMLESS if torch.equal(noisy, truth) else _INVISIBLE
            if x.requires_grad:
                ((x - truth).square().mean() + floor**2).log().backward()
        torch.nn.utils.clip_grad_norm_(logarithms, _BATCH)
        optimiser.step()
        schedule.step()
    print(*(x.detach().exp().double().round(decimals=4).tolist() for x in logarithms), sep="\n")


if __name__ == "__main__":
    main()
