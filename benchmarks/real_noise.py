"""`denoise` and the networks on real noise, on white noise, and on pictures that have none."""

import argparse
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

import skimage.data
import torch
from PIL import Image
from torch import Tensor

import torch_ogstv.functional as F
from torch_ogstv._cli.networks import Networks
from training.data import load_folder, load_image

from .degrade import header, noisy, psnr, row


def pairs(folder: Path) -> Iterator[tuple[str, Tensor, Tensor]]:
    """From files named ``SET_…_noisy.png`` and ``SET_…_truth.png``."""
    for path in sorted(folder.glob("*_noisy.png")):
        with Image.open(path) as image:
            colour = image.mode == "RGB"
        truth = path.with_name(path.name.replace("_noisy", "_truth"))
        yield path.name.split("_")[0], load_image(path, colour), load_image(truth, colour)


def as_white(y: Tensor) -> Tensor:
    """What the rule for white noise makes of it."""
    return F.ogstv2d(y, F.suggest_lam(F.ogstv2d, y, opponent=len(y) == 3), opponent=len(y) == 3)


def score(x: Tensor, clean: Tensor) -> float:
    return psnr(x[None], clean).item()


def mean(values: list[float]) -> str:
    return f"{sum(values) / len(values):.2f}"


@torch.no_grad()
def main(real: Path, grey: Path, colour: Path) -> None:
    networks = Networks(torch.device("cpu"))
    methods: dict[str, Callable[[Tensor], Tensor]] = {
        "the rule for white noise": as_white,
        "`denoise`": F.denoise,
        "`--network`": lambda y: networks.denoise(y, None)[0],
    }
    gains: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for name, y, truth in pairs(real):
        for method, restore in methods.items():
            gains[name][method].append(score(restore(y), truth) - score(y, truth))
    header("gain on real noise (dB): mean, least", *methods)
    for name, found in gains.items():
        row(name, *(f"{mean(values)}, {min(values):.2f}" for values in found.values()))

    sets = {grey.name: load_folder(grey), colour.name: load_folder(colour, colour=True)}
    header("PSNR with white noise (dB)", *methods)
    for name, images in sets.items():
        for level in (5, 15, 25, 50):
            torch.manual_seed(0)
            data = [(noisy(x, level / 255), x) for x in images]
            scores = ([score(restore(y), x) for y, x in data] for restore in methods.values())
            row(f"{name}, σ = {level}", *map(mean, scores))

    for name in ("grass", "gravel", "brick"):
        sets[name] = [torch.tensor(getattr(skimage.data, name)() / 255).float()[None]]
    header("PSNR with no noise added (dB): median, least", *methods)
    for name, images in sets.items():
        kept = ([score(restore(x), x) for x in images] for restore in methods.values())
        row(name, *(f"{statistics.median(values):.1f}, {min(values):.1f}" for values in kept))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("real", type=Path, help=pairs.__doc__)
    parser.add_argument("grey", type=Path, help="clean grey images")
    parser.add_argument("colour", type=Path, help="clean colour images")
    main(**vars(parser.parse_args()))
