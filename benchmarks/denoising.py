"""Mean PSNR of TV, OGS-TV and OGSNet on folders of test images, with unclipped Gaussian noise."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

import torch_ogstv.functional as F
from torch_ogstv.models import OGSNet
from training.data import load_folder

from .degrade import header, noisy, psnr, row

LEVELS = (15, 25, 50)


def by_rule(layer: Callable[..., Tensor], y: Tensor, sigma: float) -> Tensor:
    return layer(y, F.suggest_lam(layer, y, sigma=sigma))


@torch.inference_mode()
def main(folders: list[Path], weights: list[Path]) -> None:
    denoisers: dict[str, Callable[[Tensor, float], Tensor]] = {
        "`tv2d`": partial(by_rule, F.tv2d),
        "`ogstv2d`": partial(by_rule, F.ogstv2d),
        "`OGSNet.pretrained()`": OGSNet.pretrained(),
    }
    for path in weights:
        state = torch.load(path, weights_only=True)
        net = OGSNet(len(state["stages.0.shrink.raw_group_weights"]))
        net.load_state_dict(state)
        denoisers[str(path)] = net
    sets = [load_folder(folder) for folder in folders]
    header("PSNR (dB)", *(f"{folder.name}, σ = {level}" for folder in folders for level in LEVELS))
    for name, denoise in denoisers.items():
        torch.manual_seed(0)
        means = [
            torch.cat(
                [psnr(denoise(noisy(x[None], level / 255), level / 255), x) for x in images]
            ).mean()
            for images in sets
            for level in LEVELS
        ]
        row(name, *(f"{mean:.2f}" for mean in means))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument(
        "--weights", type=Path, nargs="*", default=[], help="more networks, from training.ogsnet"
    )
    main(**vars(parser.parse_args()))
