"""Reproduce the papers' tables and examples, and print ours beside the published figures.

The folder is searched, subfolders too, for the files in `FILES`. What is missing is skipped. Our
copies of the images may differ from the authors'.
"""

import argparse
import itertools
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import scipy.ndimage
import torch
from torch import Tensor

import torch_ogstv.functional as F
from torch_ogstv._terms.blur import convolve, transfer_function
from training.data import load_image

from .degrade import blocks, blur, box, gaussian, header, noisy, psnr, rms, row, salt_and_pepper

# The numbered names are those of Set12.
FILES = {
    "Cameraman": ("cameraman", "01"),
    "House": ("house", "02"),
    "Peppers": ("peppers", "03"),
    "Boats": ("boats", "boat", "10"),
    "Lena": ("lena256_dark", "lena256"),
    "Lena 512": ("lena512",),
    "Man": ("man1024", "man"),
}
SHRINKS = ("warm", "mm", "explicit")
COLUMNS = ("TV, paper", "TV", "OGS-TV, paper", *(f"`{name}`" for name in SHRINKS))

# Published PSNRs, for TV and then for OGS-TV.
DENOISING = {
    ("Lena", 15): (30.52, 30.83),
    ("Boats", 15): (30.54, 30.99),
    ("Man", 15): (31.15, 31.54),
    ("Lena", 30): (27.22, 27.47),
    ("Boats", 30): (27.47, 27.86),
    ("Man", 30): (28.24, 28.60),
}
DEBLURRING = {
    ("Boats", "Gaussian"): (31.50, 32.20),
    ("Cameraman", "Gaussian"): (28.61, 28.82),
    ("House", "Gaussian"): (34.20, 35.11),
    ("Lena", "Gaussian"): (30.24, 30.63),
    ("Peppers", "Gaussian"): (31.46, 32.14),
    ("Boats", "box"): (31.79, 32.35),
    ("Cameraman", "box"): (29.41, 29.45),
    ("House", "box"): (35.05, 36.10),
    ("Lena", "box"): (30.55, 30.77),
    ("Peppers", "box"): (32.16, 32.52),
}
# For TV, and then for anisotropic and isotropic OGS-TV.
_MU = {30: 180, 40: 140, 50: 100}
IMPULSES = {30: (29.59, 31.17, 31.34), 40: (28.85, 30.10, 30.06), 50: (28.03, 28.64, 28.60)}
# For each beta, the relative error in cost and the mean absolute error of the explicit formula.
SHRINKAGE = {
    1: (5.9e-14, 3.4e-15),
    5: (0.0055, 0.0094),
    7: (0.0028, 0.0130),
    10: (6.5e-4, 0.0067),
    15: (1.4e-4, 0.0029),
    20: (5.4e-5, 0.0016),
    30: (1.4e-5, 6.9e-4),
    50: (2.6e-6, 2.4e-4),
}


def climb(score: Callable[[float], float], lam: float, ratio: float) -> tuple[float, float]:
    """The best score and its ``lam`` on a geometric grid, as the papers tuned theirs by hand."""
    best = score(lam)
    for step in (ratio, 1 / ratio):
        start = lam
        while (trial := score(lam * step)) > best:
            best, lam = trial, lam * step
        if lam != start:
            break
    return best, lam


def compare(
    clean: Tensor, y: Tensor, lams: tuple[float, float], ratio: float | None, **options: Any
) -> list[str]:
    """PSNRs for TV and the three group steps. With a ``ratio``, each penalty's ``lam`` is tuned."""

    def score(layer: Callable[..., Tensor], lam: float, **more: Any) -> float:
        return float(
            psnr(layer(y, lam, boundary="circular", bounds=(0, 1), **options | more), clean)
        )

    def tune(layer: Callable[..., Tensor], lam: float, **more: Any) -> tuple[float, float]:
        return (
            climb(lambda lam: score(layer, lam, **more), lam, ratio)
            if ratio
            else (score(layer, lam, **more), lam)
        )

    tv, (warm, lam) = tune(F.tv2d, lams[0], isotropic=True)[0], tune(F.ogstv2d, lams[1])
    return [
        f"{x:.2f}"
        for x in (tv, warm, *(score(F.ogstv2d, lam, shrink=name) for name in SHRINKS[1:]))
    ]


def ogstv_tables(images: dict[str, Tensor]) -> None:
    header("Table II: image, σ", *COLUMNS)
    for (name, level), published in DENOISING.items():
        if name in images:
            sigma = level / 255
            ours = compare(
                images[name],
                noisy(images[name], sigma),
                (0.7 * sigma, 0.13 * sigma),
                1.12,
                iters=20,
            )
            row(
                f"{name}, {level}", f"{published[0]:.2f}", ours[0], f"{published[1]:.2f}", *ours[1:]
            )

    header("Table III: image, blur", *COLUMNS)
    for (name, kind), published in DEBLURRING.items():
        if name in images:
            psf = gaussian(7, 2) if kind == "Gaussian" else box(9)
            blurred = blur(images[name], psf)
            # The table reproduces with this reading of "BSNR = 40", not with the printed formula.
            ours = compare(
                images[name],
                noisy(blurred, float(blurred.std()) / 100),
                (6e-5, 8e-6),
                1.4,
                psf=psf,
                iters=30,
            )
            row(f"{name}, {kind}", f"{published[0]:.2f}", ours[0], f"{published[1]:.2f}", *ours[1:])


def explicit_tables(images: dict[str, Tensor]) -> None:
    header("Table 1: β", "relative cost gap, paper", "ours", "mean error, paper", "ours")
    y = torch.rand(100, 100, dtype=torch.float64)
    y[44:55, 44:55] = 0
    for beta, published in SHRINKAGE.items():
        mm, explicit = (
            F.ogs_shrink2d(y, 1 / beta, method=name, iters=20) for name in ("mm", "explicit")
        )
        costs = [F.cost(F.ogs_shrink2d, x, y, 1 / beta) for x in (mm, explicit)]
        ours = float((costs[1] / costs[0] - 1).abs()), float((mm - explicit).abs().mean())
        row(beta, *(f"{x:.1e}" for pair in zip(published, ours, strict=True) for x in pair))
    if "Man" not in images:
        return

    header("Tables 2 and 3: Man", *COLUMNS)
    clean, psf = images["Man"], box(9)
    blurred = blur(clean, psf)
    y = noisy(blurred, rms(blurred) / 100)
    for name, paper, lam in (("anisotropic", 30.62, 2e-5), ("isotropic", 30.59, 3e-5)):
        scores = compare(
            clean, y, (1.5e-4, lam), None, psf=psf, isotropic=name == "isotropic", iters=25
        )
        row(f"box blur, {name}", "30.34", scores[0], f"{paper:.2f}", *scores[1:])
    psf = gaussian(7, 5)
    for share, (tv, *published_ogs) in IMPULSES.items():
        y = salt_and_pepper(blur(clean, psf), share / 100)
        lam = 1 / _MU[share]
        for isotropic in (False, True):
            options = {"psf": psf, "fidelity": "l1", "isotropic": isotropic, "iters": 60}
            scores = compare(clean, y, (6 * lam, lam * (1.3 if isotropic else 1)), None, **options)
            name = f"{share}% impulses, {'isotropic' if isotropic else 'anisotropic'}"
            row(name, f"{tv:.2f}", scores[0], f"{published_ogs[isotropic]:.2f}", *scores[1:])
    header("the paper's iteration on 30% impulses, if the blurred image", "PSNR", "steps")
    unwrapped = torch.from_numpy(scipy.ndimage.convolve(clean, psf[None], mode="nearest"))
    for name, blurred in {
        "is exact": blur(clean, psf),
        "has 8 bits": (255 * blur(clean, psf)).round() / 255,
        "also does not wrap": (255 * unwrapped).round() / 255,
    }.items():
        run = printed_l1_iteration(clean, salt_and_pepper(blurred, 0.3), psf, _MU[30])
        for steps, ((before, _), (cost, score)) in enumerate(itertools.pairwise(run), 2):
            if abs(cost / before - 1) < 1e-5:
                row(name, f"{score:.1f}", steps)
                break


def printed_l1_iteration(
    clean: Tensor, y: Tensor, psf: Tensor, mu: float
) -> Iterator[tuple[float, float]]:
    """The cost and the PSNR after each step of CATVOGSL1, with the paper's parameters."""
    groups, fit, box, relaxation = 80, 2000, 1, 1.618
    blurring = transfer_function(psf, y, 2)
    kernels = (torch.tensor([[1.0], [-1.0]]), torch.tensor([[1.0, -1.0]]))
    maps = [*(transfer_function(k, y, 2) for k in kernels), blurring, torch.ones_like(blurring)]
    betas = (groups, groups, fit, box)
    gram = sum(beta * m.abs().square() for beta, m in zip(betas, maps, strict=True))
    proxes: list[Callable[[Tensor], Tensor]] = [
        *[partial(F.ogs_shrink2d, lam=1 / groups, method="explicit", boundary="circular")] * 2,
        lambda u: y + torch.nn.functional.softshrink(u - y, mu / fit),
        lambda u: u.clamp(0, 1),
    ]
    views, multipliers = [convolve(y, m, 2) for m in maps], [0 * y] * 4
    while True:
        splits = [prox(v + b) for prox, v, b in zip(proxes, views, multipliers, strict=True)]
        terms = zip(betas, maps, splits, multipliers, strict=True)
        spectrum = sum(beta * m.conj() * torch.fft.rfft2(z - b) for beta, m, z, b in terms) / gram
        views = [torch.fft.irfft2(m * spectrum, y.shape[-2:]) for m in maps]
        multipliers = [
            b + relaxation * (v - z) for b, v, z in zip(multipliers, views, splits, strict=True)
        ]
        penalty = F.ogstv2d_penalty(views[3].double(), boundary="circular").sum()
        yield (
            float(penalty + mu * (views[2] - y).double().abs().sum()),
            float(psnr(views[3], clean)),
        )


def signal_examples(images: dict[str, Tensor]) -> None:
    def tuned(
        clean: Tensor, y: Tensor, layer: Callable[..., Tensor], *args: int
    ) -> tuple[float, float]:
        score, lam = climb(lambda lam: -rms(layer(y, lam, *args) - clean), rms(y - clean) / 2, 1.1)
        return -score, lam

    header(
        "GS-TV example (RMSE, 100 draws)", "TV, paper", "TV", "GS-TV, paper", "GS-TV", "K", "`lam`"
    )
    t = torch.arange(100.0)  # The paper describes its signal, but gives no formula.
    clean = torch.where((t > 30) & (t < 70), 10 - ((t - 50) / 20) ** 2 * 10, 0)
    y = noisy(clean.expand(100, -1), 1)
    error, lam = tuned(clean, y, F.gstv1d, 3)
    row(
        "1: a parabola between flats",
        "",
        f"{tuned(clean, y, F.tv1d)[0]:.2f}",
        "",
        f"{error:.2f}",
        3,
        f"{lam:.2f}",
    )
    if "Lena 512" in images:
        clean = 255 * images["Lena 512"][0, 255]
        y = noisy(clean.expand(100, -1), 10)
        tv = tuned(clean, y, F.tv1d)[0]
        for size in (3, 6):
            error, lam = tuned(clean, y, F.gstv1d, size)
            row(
                "2: row 256 of Lena, σ = 10",
                6.85,
                f"{tv:.2f}",
                6.41 if size == 6 else "",
                f"{error:.2f}",
                size,
                f"{lam:.2f}",
            )

    header("MTVD example: σ (RMSE, 100 draws)", "TV", "MTVD")
    for sigma in (0.2, 0.4, 0.5, 0.6, 0.8, 1.0):
        y = noisy(blocks(256).expand(100, -1), sigma)
        errors = (
            (layer(y, 4 * sigma) - blocks(256)).square().mean(1).sqrt().mean()
            for layer in (F.tv1d, F.mtvd1d)
        )
        row(sigma, *(f"{error:.3f}" for error in errors))


def find_images(folder: Path) -> dict[str, Tensor]:
    paths = {path.stem.lower(): path for path in sorted(folder.rglob("*.*"))}
    images = {}
    for name, stems in FILES.items():
        if path := next((paths[stem] for stem in stems if stem in paths), None):
            images[name] = load_image(path)
        else:
            print(f"Skipping {name}: no file is named {' or '.join(stems)}.")
    return images


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    found = find_images(parser.parse_args().folder)
    print("Our copies of the images may differ from the authors'.")
    for section in (signal_examples, ogstv_tables, explicit_tables):
        torch.manual_seed(0)
        section(found)
