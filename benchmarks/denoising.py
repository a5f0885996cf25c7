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

Denoiser = Callable[[Tensor, float], Tensor]

LEVELS = (15, 25, 50)


def by_rule(layer: Callable[..., Tensor], y: Tensor, sigma: float) -> Tensor:
    opponent = y.shape[1] == 3
    return layer(y, F.suggest_lam(layer, y, sigma=sigma, opponent=opponent), opponent=opponent)


def mean_psnr(denoise: Denoiser, images: list[Tensor], level: int) -> float:
    """Every denoiser gets the same noise."""
    torch.manual_seed(level)
    sigma = level / 255
    return float(torch.cat([psnr(denoise(noisy(x[None], sigma), sigma), x) for x in images]).mean())


def trained(weights: Path, colour: bool) -> OGSNet:
    state = torch.load(weights, weights_only=True)
    windows = [x for key, x in state.items() if key.endswith("raw_group_weights")]
    name = "rgb" if colour else "small" if "stages.0.analysis" in state else "grey"
    net = OGSNet(len(windows[0]) if windows else 1, name=name)
    net.load_state_dict(state)
    return net


def size(net: OGSNet) -> int:
    return sum(parameter.numel() for parameter in net.parameters())


@torch.inference_mode()
def main(folders: list[Path], colour: bool, weights: list[Path]) -> None:
    denoisers: dict[str, Denoiser] = {
        "`tv2d`": partial(by_rule, F.tv2d),
        "`ogstv2d`": partial(by_rule, F.ogstv2d),
    }
    nets = {f'`"{x}"`': OGSNet.pretrained(x) for x in (["rgb"] if colour else ["small", "grey"])}
    nets |= {str(path): trained(path, colour) for path in weights}
    denoisers |= {f"{name}, {size(net):,} parameters": net for name, net in nets.items()}

    sets = [load_folder(folder, colour=colour) for folder in folders]
    header("PSNR (dB)", *(f"{folder.name}, σ = {level}" for folder in folders for level in LEVELS))
    for name, denoise in denoisers.items():
        means = (mean_psnr(denoise, images, level) for images in sets for level in LEVELS)
        row(name, *(f"{mean:.2f}" for mean in means))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--colour", action="store_true", help="keep the images' colour")
    parser.add_argument(
        "--weights", type=Path, nargs="*", default=[], help="more networks, from training.ogsnet"
    )
    main(**vars(parser.parse_args()))
