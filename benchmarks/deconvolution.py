"""Deconvolve simulated volumes of counts: race Richardson-Lucy, or fit the rule for ``lam``."""

import argparse
import itertools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.interpolate
import scipy.optimize
import tifffile
import torch
from torch import Tensor
from torch.nn.functional import pad

import torch_ogstv.functional as F
from torch_ogstv._estimation.rule import plain_logarithm, read_features
from torch_ogstv.functional._registry import pose

from .degrade import header, row
from .microscope import (
    SPECIMENS,
    best_of_richardson_lucy,
    confocal,
    photographed,
    richardson_lucy,
    widefield,
)

OPTIONS: dict[str, Any] = {"fidelity": "poisson", "bounds": (0, None), "boundary": "circular"}
PEAKS = (30, 300, 3000)  # photons

_EXAMPLES = 280
_OCTAVES = np.arange(-7.0, 2, 1.5)  # from the rule for blurred photographs


def snr(x: Tensor, clean: Tensor) -> float:
    return float(10 * (clean.square().sum() / (x - clean).square().sum()).log10())


def _between(low: float, high: float) -> float:
    return float(low * (high / low) ** torch.rand(()))


def _problem(index: int) -> tuple[Tensor, Tensor, dict[str, Any]]:
    """The specimen, its counts and the options of `ogstv3d`."""
    torch.manual_seed(index)
    make, size = [*SPECIMENS.values()][index // 2 % len(SPECIMENS)], (1, 3)[index % 2]
    shape = (32, 48, 48)
    alone = torch.rand(()) < 0.3
    specimen = pad(make((16, 28, 28)), (10, 10, 10, 10, 8, 8)) if alone else make(shape)
    haze = _between(0.003, 0.1) * specimen.max() * (torch.rand(()) < 0.2)
    optics = widefield if torch.rand(()) < 0.7 else confocal
    psf = optics(shape, _between(0.12, 0.3), _between(0.4, 1.5))
    clean, y = photographed(specimen + haze, psf, _between(10, 30_000))
    return clean, y, OPTIONS | {"psf": psf, "group_size": size, "isotropic": size == 1}


def _example(index: int) -> tuple[Tensor, Callable[[float], Any], float]:
    """The features, the SNR for a logarithm of ``lam`` over the plain rule, and the peer's."""
    clean, y, options = _problem(index)
    problem: Any = pose(F.ogstv3d, y, 0.0, **options).problem
    reading = read_features(problem, None)
    plain = float(reading.unit * plain_logarithm(reading).exp())
    scores = [snr(F.ogstv3d(y, plain * 2**n, iters=150, **options), clean) for n in _OCTAVES]
    logarithms = np.log(2) * _OCTAVES
    spline = scipy.interpolate.CubicSpline(logarithms, scores)

    def score(logarithm: Any) -> Any:
        beyond = np.maximum(logarithm - logarithms[-1], 0)
        return spline(np.clip(logarithm, logarithms[0], logarithms[-1])) - 2 * beyond

    peer = snr(best_of_richardson_lucy(y, options["psf"], clean, most=600)[0], clean)
    return reading.corrections["fluorescence"][0], score, peer


def fit() -> None:
    """A loss to the peer counts for more than one to the best ``lam``."""
    columns, scores, peers = zip(*map(_example, range(_EXAMPLES)), strict=True)
    features, grid = torch.stack(columns).double().numpy(), np.log(2) * np.linspace(-7, 2, 100)
    curves = np.stack([score(grid) for score in scores])
    best = curves.max(1)

    def loss(coefficients: Any) -> float:
        found = np.array([f(t) for f, t in zip(scores, features @ coefficients, strict=True)])
        behind = np.maximum(np.minimum(peers, best) - found, 0)
        return float(np.mean(np.log1p(np.maximum(best - found, 0)) + 2 * behind))

    basis, triangle = np.linalg.qr(features)  # Some features are nearly alike.
    to_coefficients = np.linalg.inv(triangle)
    start = basis.T @ grid[curves.argmax(1)]
    found = scipy.optimize.minimize(lambda z: loss(to_coefficients @ z), start, method="Powell")
    print('"fluorescence":', tuple((to_coefficients @ found.x).round(3).tolist()))


def _race(specimen: Tensor, psf: Tensor, peak: float) -> list[tuple[float, float]]:
    """For `tv3d` and `ogstv3d`, the dB ahead of the peer, and the time over the peer's."""
    clean, y = photographed(specimen, psf, peak)
    best, steps = best_of_richardson_lucy(y, psf, clean, most=3000)
    start = time.perf_counter()
    next(itertools.islice(richardson_lucy(y, psf), steps - 1, None))
    seconds, results = time.perf_counter() - start, []
    for layer in (F.tv3d, F.ogstv3d):
        start = time.perf_counter()
        x = layer(y, F.suggest_lam(layer, y, psf=psf, **OPTIONS), psf=psf, **OPTIONS)
        results.append((snr(x, clean) - snr(best, clean), (time.perf_counter() - start) / seconds))
    return results


def test(measured: list[Path]) -> None:
    shape = (32, 64, 64)
    optics = {"widefield": widefield(shape, 0.2, 0.8), "confocal": confocal(shape, 0.15, 0.6)}
    cases = [
        (f"{name}, {kind}", make(shape), psf)
        for (name, make), (kind, psf) in itertools.product(SPECIMENS.items(), optics.items())
    ]
    if measured:
        specimen, psf = (torch.tensor(tifffile.imread(path)).float() for path in measured)
        cases.append((measured[0].stem, specimen, psf / psf.sum()))
    _race(*cases[-2][1:], PEAKS[0])  # This compiles the kernels.
    header("specimen", *(f"{layer}, {peak}" for layer in ("tv3d", "ogstv3d") for peak in PEAKS))
    for name, specimen, psf in cases:
        by_layer = zip(*(_race(specimen, psf, peak) for peak in PEAKS), strict=True)
        row(name, *(f"{gain:+.1f} dB, {cost:.1f}×" for gain, cost in itertools.chain(*by_layer)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["fit", "test"])
    parser.add_argument("measured", type=Path, nargs="*", help="TIFFs of a specimen and its blur")
    arguments = parser.parse_args()
    torch.manual_seed(_EXAMPLES)
    fit() if arguments.action == "fit" else test(arguments.measured)
