"""How close the defaults come to the minimiser, for each kind of problem."""

import argparse
from collections.abc import Iterator
from typing import Any

import skimage.data
import torch
from torch import Tensor

import torch_ogstv.functional as F

from .degrade import blur, centre, gaussian, header, noisy, psnr, row, salt_and_pepper, shake

SIDE = 112


def problems(scene: Tensor) -> Iterator[tuple[str, Tensor, float, dict[str, Any]]]:
    """A name, the data, ``lam`` times the group's side, and the other arguments."""
    clean, soft, shaken = centre(scene, SIDE), gaussian(7, 2), shake(15, 5)
    holes = torch.ones(SIDE, SIDE)
    holes[30:42, 20:80] = holes[:, 90:94] = 0
    yield "denoising", noisy(clean, 0.1), 0.05, {}
    yield "denoising, bounds", noisy(clean, 0.2), 0.12, {"bounds": (0.1, 0.8)}
    yield (
        "blur, circular",
        noisy(blur(clean, soft), 0.002),
        3e-5,
        {"psf": soft, "boundary": "circular"},
    )
    yield "blur, free", noisy(centre(blur(scene, soft), SIDE), 0.002), 3e-5, {"psf": soft}
    yield (
        "shake, free, bounds",
        noisy(centre(blur(scene, shaken), SIDE), 0.01),
        5e-4,
        {"psf": shaken, "bounds": (0, 1)},
    )
    yield "60% missing", noisy(clean, 0.01), 2e-3, {"mask": torch.rand(SIDE, SIDE) < 0.4}
    yield "holes", noisy(clean, 0.02), 5e-3, {"mask": holes}
    yield "30% impulses", salt_and_pepper(clean, 0.3), 0.45, {"fidelity": "l1"}
    data = salt_and_pepper(centre(blur(scene, soft), SIDE), 0.4)
    yield (
        "40% impulses, blur, free, bounds",
        data,
        0.03,
        {"fidelity": "l1", "psf": soft, "bounds": (0, 1)},
    )


def photographs() -> Tensor:
    crops = [skimage.data.camera()[60:220, 160:320], skimage.data.astronaut()[40:200, 150:310, 1]]
    return torch.stack([torch.tensor(x / 255).float() for x in crops])


def main() -> None:
    torch.manual_seed(0)
    scene = photographs()
    clean = centre(scene, SIDE)
    header("largest PSNR gap to 2,000 steps (dB)", "`tv2d`", "`ogstv2d`")
    for name, y, force, options in problems(scene):
        gaps = []
        for layer, lam in ((F.tv2d, 1.6 * force), (F.ogstv2d, force / 3)):
            default, converged = (
                psnr(layer(y, lam, iters=n, **options), clean) for n in (None, 2000)
            )
            gaps.append(f"{(default - converged).abs().max():.3f}")
        row(name, *gaps)


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    main()
