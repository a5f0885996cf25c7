"""`OGSNet.restore` against `ogstv2d`, on blur, gaps and impulses, as PSNR in 8 bits."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor

import torch_ogstv.functional as F
from torch_ogstv.models import OGSNet
from training.data import load_folder

from .degrade import blur, gaussian, header, psnr, row

_EXACT_LAM = 3e-4
_ROUNDING = 12**-0.5 / 255


class Case(NamedTuple):
    clean: Tensor  # (C, H, W)
    y: Tensor
    sigma: float
    options: dict[str, Any]


def blurred(
    clean: Tensor, psf: Tensor, level: float, boundary: str, stated: Tensor | None = None
) -> Case:
    """DPIR's protocol: the blur is cut to 8 bits, and the noise is NumPy's from seed 0."""
    levels = (255 * clean).round().byte().numpy()
    y = scipy.ndimage.convolve(levels, psf[None].double().numpy(), mode="wrap") / 255
    y = torch.from_numpy(y + np.random.RandomState(0).normal(0, level / 255, y.shape)).float()
    if boundary == "free":
        rim = len(psf) // 2
        clean, y = (x[:, rim:-rim, rim:-rim] for x in (clean, y))
    options = {"psf": (psf if stated is None else stated).float(), "boundary": boundary}
    return Case(clean, y, level / 255, options)


def missing(clean: Tensor, share: float) -> Case:
    seen = torch.from_numpy(np.random.default_rng(0).random(clean.shape[1:]) >= share)
    return Case(clean, clean * seen, 0, {"mask": seen})


def holed(clean: Tensor, side: int) -> Case:
    """Square holes, four sides apart."""
    rows, columns = ((torch.arange(n) + 3 * side) % (4 * side) < side for n in clean.shape[1:])
    seen = ~torch.outer(rows, columns)
    return Case(clean, clean * seen, 0, {"mask": seen})


def salted(clean: Tensor, psf: Tensor | None = None) -> Case:
    """30% of salt and pepper. The mask hides every black or white pixel."""
    y = clean if psf is None else (255 * blur(clean, psf)).round() / 255
    draws = torch.from_numpy(np.random.default_rng(0).random(clean.shape))
    y = torch.where(draws < 0.3, (draws >= 0.15).float(), y)
    options: dict[str, Any] = {"mask": ((y > 0) & (y < 1))[None]}
    if psf is None:
        return Case(clean, y, 0, options)
    return Case(clean, y, _ROUNDING, options | {"psf": psf, "boundary": "circular"})


def by_ogstv(case: Case) -> Tensor:
    y = case.y[None]
    options: dict[str, Any] = case.options | {"opponent": len(case.y) == 3}
    if case.sigma == 0:
        return torch.where(options["mask"], y, F.ogstv2d(y, _EXACT_LAM, **options))
    return F.ogstv2d(y, F.suggest_lam(F.ogstv2d, y, sigma=case.sigma, **options), **options)


def by_network(case: Case, estimated: bool = False) -> Tensor:
    net = OGSNet.pretrained("rgb" if len(case.y) == 3 else "grey")
    return net.restore(case.y[None], sigma=None if estimated else case.sigma, **case.options)


def score(method: Callable[[Case], Tensor], cases: list[Case]) -> float:
    rounded = ((255 * method(case).clamp(0, 1)).round() / 255 for case in cases)
    return float(np.mean([psnr(x, case.clean) for x, case in zip(rounded, cases, strict=True)]))


def grey_rows(images: list[Tensor], shakes: list[Tensor]) -> Iterator[tuple[str, list[Case]]]:
    three = [images[index] for index in (0, 1, 4)]
    for boundary in ("circular", "free"):
        for level in (2.55, 7.65):
            cases = [blurred(x, psf, level, boundary) for psf in shakes for x in three]
            yield f"camera shake, {boundary}, σ = {level}", cases
    for width, name in ((1.44, "narrow"), (1.76, "wide")):
        for level in (2.55, 7.65):
            cases = [
                blurred(x, gaussian(15, 1.6), level, "free", gaussian(15, width)) for x in three
            ]
            yield f"a Gaussian blur, stated 10% too {name}, σ = {level}", cases
    yield "a Gaussian blur with 30% salt and pepper", [salted(x, gaussian(7, 5)) for x in three]
    for share in (0.5, 0.8):
        yield f"Set12, {share:.0%} missing", [missing(x, share) for x in images]
    yield "Set12, 30% salt and pepper", list(map(salted, images))
    for side in (16, 48):
        yield f"Set12, holes of {side}²", [holed(x, side) for x in images]


def colour_rows(images: list[Tensor], shakes: list[Tensor]) -> Iterator[tuple[str, list[Case]]]:
    yield (
        "colour, camera shake, free, σ = 2.55",
        [blurred(x, shakes[0], 2.55, "free") for x in images],
    )
    yield "colour, 80% missing", [missing(x, 0.8) for x in images]
    yield "colour, 30% salt and pepper", list(map(salted, images))


@torch.no_grad()
def main(set12: Path, colour: Path, kernels: list[Path]) -> None:
    shakes = [torch.from_numpy(np.load(path)) for path in kernels]
    methods = (by_ogstv, by_network, partial(by_network, estimated=True))
    header("PSNR (dB)", "`ogstv2d`", "`restore`", "with `sigma` estimated")
    for rows in (
        grey_rows(load_folder(set12), shakes),
        colour_rows(load_folder(colour, colour=True), shakes),
    ):
        for name, cases in rows:
            row(name, *(f"{score(method, cases):.2f}" for method in methods))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set12", type=Path)
    parser.add_argument("colour", type=Path, help="colour images, such as Set5")
    parser.add_argument("kernels", type=Path, nargs="+", help=".npy files of camera shake")
    main(**vars(parser.parse_args()))
