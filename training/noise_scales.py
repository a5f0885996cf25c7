"""Fit how strongly `functional.denoise` smooths at each scale, by gradient descent through it."""

import argparse
import random
from pathlib import Path

import torch

from torch_ogstv._estimation.blind.components import components_of
from torch_ogstv._estimation.blind.profile import profiles_of
from torch_ogstv._estimation.blind.removal import removed

from .data import load_folder
from .simulate import Photograph, chance, observed, scene

# Each scale has a quarter of the pixels of the last, and white noise a quarter of the variance.
_SIZES = torch.tensor([[1], [1 / 4], [1 / 16]])
_START = torch.tensor([[0.5, 0.5, 0.0, 0.0], [-0.3, 0.2, 0.2, 0.0], [0.0, -0.3, 0.2, 0.2]])
_BATCH = 8
_INVISIBLE = 0.003  # An error below this does not matter.


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="colour photographs")
    parser.add_argument("--steps", type=int, default=200)
    options = parser.parse_args()
    random.seed(0)
    torch.manual_seed(0)
    torch.set_num_threads(1)

    photographs = list(map(Photograph.of, load_folder(options.folder, 64, colour=True)[::2]))
    mixing = _START.clone().requires_grad_()
    optimiser = torch.optim.Adam([mixing])
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.03, total_steps=options.steps)
    for _ in range(options.steps):
        optimiser.zero_grad()
        for _ in range(_BATCH):
            noisy, truth = observed(scene(random.choice(photographs), 128, grey=chance(0.5)))
            components = components_of(noisy)
            x = noisy + removed(components, profiles_of(components), _SIZES * mixing, 3)
            if x.requires_grad:
                ((x - truth).square().mean() + _INVISIBLE**2).log().backward()
        torch.nn.utils.clip_grad_norm_([mixing], _BATCH)
        optimiser.step()
        schedule.step()
    for row in (_SIZES * mixing).tolist():
        print(f"    {tuple(round(x, 4) for x in row)},")


if __name__ == "__main__":
    main()
