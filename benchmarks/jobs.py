"""The options on real jobs: non-convex groups, colour, thick slices and photon counts."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io.wavfile
import scipy.signal
import skimage.restoration
import torch
from torch import Tensor

import torch_ogstv.functional as F
from training.data import load_folder

from .degrade import depth_maps, gaussian, header, noisy, psnr, row

Layer = Callable[..., Tensor]

SIGMA = 25 / 255


def by_rule(layer: Layer, y: Tensor, /, **options: Any) -> Tensor:
    return layer(y, F.suggest_lam(layer, y, **options), **options)


def mean_psnr(restore: Layer, images: list[Tensor], sigma: float = SIGMA) -> str:
    torch.manual_seed(0)
    return f"{torch.cat([psnr(restore(noisy(x, sigma))[None], x) for x in images]).mean():.2f}"


def best_over_lam(score: Callable[[float], Tensor], near: float) -> str:
    return f"{max(float(score(near * 2 ** (k / 4))) for k in range(-6, 11)):.2f}"


def nonconvex(set12: Path, speech: Path) -> None:
    shares = (0.0, 0.2, 0.4, 0.7)
    header("PSNR (dB)", *(f"`nonconvexity={a:g}`" for a in shares))
    images = load_folder(set12)
    for layer in (F.ogstv2d, F.tv2d):
        scores = (mean_psnr(partial(by_rule, layer, nonconvexity=a), images) for a in shares)
        row(f"Set12, `{layer.__name__}`, `lam` by rule", *scores)

    blocks = (torch.randint(4, (1, 8, 8)) / 3).repeat_interleave(16, 1).repeat_interleave(16, 2)
    y = noisy(blocks, SIGMA)

    def on_blocks(a: float, lam: float) -> Tensor:
        return psnr(F.tv2d(y, lam, isotropic=False, nonconvexity=a), blocks)

    scores = (best_over_lam(partial(on_blocks, a), SIGMA) for a in shares)
    row("blocks of 16² in four greys, anisotropic `tv2d`, best `lam`", *scores)

    wave = torch.tensor(scipy.io.wavfile.read(speech)[1]).float()[None]
    wave = wave / wave.square().mean().sqrt()  # So that the PSNR is the SNR.
    transform: dict[str, Any] = {
        "n_fft": 512,
        "hop_length": 256,
        "window": torch.hann_window(512).sqrt(),
    }
    spectrogram = torch.stft(noisy(wave, 10**-0.5), return_complex=True, **transform)

    def on_speech(a: float, lam: float) -> Tensor:
        shrunk = F.ogs_shrink2d(spectrogram, lam, (2, 8), nonconvexity=a)
        return psnr(torch.istft(shrunk, length=wave.shape[1], **transform), wave)

    scores = (best_over_lam(partial(on_speech, a), 0.7) for a in shares)
    row("speech at 10 dB, `ogs_shrink2d`, best `lam`", *scores)


def colour(cbsd68: Path) -> None:
    images = load_folder(cbsd68, colour=True)
    header("CBSD68, PSNR (dB)", "`tv2d`", "`ogstv2d`")
    for names in ([], ["couple_channels"], ["opponent"], ["opponent", "couple_channels"]):
        options = dict.fromkeys(names, True)
        scores = (mean_psnr(partial(by_rule, f, **options), images) for f in (F.tv2d, F.ogstv2d))
        row(", ".join(f"`{name}`" for name in names) or "each channel alone", *scores)


def thick_slices(mri: Path) -> None:
    volume = torch.tensor(np.load(mri)).float()
    volume = volume / volume.max()
    levels = (10, 25, 50)
    header("MRI, PSNR (dB)", *(f"σ = {level}" for level in levels))
    for flat, solid, groups in (
        (F.tv2d, F.tv3d, {}),
        (F.ogstv2d, F.ogstv3d, {"group_size": (1, 3, 3)}),
    ):
        calls = {
            f"`{flat.__name__}`, slice by slice": partial(by_rule, flat),
            f"`{solid.__name__}`": partial(by_rule, solid),
            f"`{solid.__name__}`, for thick slices": partial(
                by_rule, solid, axis_weights=(0.4, 1, 1), **groups
            ),
        }
        for name, call in calls.items():
            row(name, *(mean_psnr(call, [volume], level / 255) for level in levels))


def photons(set12: Path) -> None:
    cameraman = load_folder(set12)[0][0]
    psf = gaussian(9, 1.5)
    header(
        "Cameraman, PSNR (dB)",
        "`tv2d`, L2",
        "`tv2d`, Poisson",
        "`ogstv2d`, Poisson",
        "Richardson-Lucy",
    )
    for peak, kernel in ((1, None), (4, None), (30, None), (30, psf), (300, psf), (3000, psf)):
        torch.manual_seed(0)
        seen, clean = cameraman, cameraman
        if kernel is not None:
            seen = torch.tensor(scipy.signal.convolve(cameraman, kernel, "valid"))
            clean = cameraman[4:-4, 4:-4]
        y = torch.poisson(peak * seen)
        results = [
            by_rule(F.tv2d, y, psf=kernel),
            by_rule(F.tv2d, y, psf=kernel, fidelity="poisson"),
            by_rule(F.ogstv2d, y, psf=kernel, fidelity="poisson"),
        ]
        scores = [f"{psnr(x[None] / peak, clean).item():.2f}" for x in results]
        peer = "" if kernel is None else f"{_best_richardson_lucy(y / peak, kernel, clean):.2f}"
        row(f"peak {peak}" + ", blurred" * (kernel is not None), *scores, peer)


def _best_richardson_lucy(y: Tensor, psf: Tensor, clean: Tensor) -> float:
    """The image is mirrored first, since the zeros that it assumes beyond the edge would ring."""
    padded = np.pad(y.numpy(), 16, "reflect")
    results = (
        skimage.restoration.richardson_lucy(padded, psf.numpy(), steps, clip=False)[16:-16, 16:-16]
        for steps in (1, 2, 3, 4, 6, 8, 11, 16, 22, 32, 45, 64, 90, 128)
    )
    return max(psnr(torch.tensor(x)[None], clean).item() for x in results)


def smooth_scenes(set12: Path) -> None:
    layers = (F.tv2d, F.ogstv2d, F.tgv2d)
    header("PSNR (dB)", *(f"`{layer.__name__}`" for layer in layers))
    sets = {
        "simulated depth maps, σ = 5": (list(depth_maps(12, 128)), 5 / 255),
        "Set12, σ = 25": (load_folder(set12), SIGMA),
    }
    for name, (images, sigma) in sets.items():
        row(name, *(mean_psnr(partial(by_rule, layer), images, sigma) for layer in layers))


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("set12", "cbsd68", "speech", "mri"):
        parser.add_argument(name, type=Path)
    paths = parser.parse_args()
    torch.manual_seed(0)
    nonconvex(paths.set12, paths.speech)
    colour(paths.cbsd68)
    thick_slices(paths.mri)
    photons(paths.set12)
    smooth_scenes(paths.set12)


if __name__ == "__main__":
    main()
