"""`suggest_lam` on scenes that are unlike the photographs that its rule was fitted on.

A cell is the RMS error of the result over that of the data, so anything above one does harm. In
brackets are the decibels by which the best ``lam`` would be better.
"""

import argparse
import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import skimage.data
import torch
from torch import Tensor

import torch_ogstv.functional as F

from .degrade import blur, gaussian, header, rms, row
from .unphotographic import cartoon

_LENGTH = 4000
_SIDE = 64
_FACTORS = (0.01, 0.03, 0.1, 0.3, 0.6, 1.6, 3, 10, 30)  # on the suggested lam


class Scene(NamedTuple):
    clean: Tensor
    y: Tensor
    mask: Tensor | None = None


class Column(NamedTuple):
    function: Callable[..., Tensor]
    options: dict[str, Any]


def _noisy(clean: Tensor, sigma: float, seen: float = 1) -> Scene:
    mask = None if seen == 1 else torch.rand_like(clean) < seen
    return Scene(clean, clean + sigma * torch.randn_like(clean), mask)


def _counted(light: Tensor, gain: float = 1, black: float = 0) -> Scene:
    """As a camera stores them: whole numbers, with ``gain`` for each photon."""
    return Scene(gain * light + black, (gain * torch.poisson(light) + black).round())


def _time() -> Tensor:
    return torch.linspace(0, 1, _LENGTH)


def _spikes(shape: tuple[int, ...], share: float) -> Tensor:
    return (torch.rand(shape) < share) * 10 ** (2 * torch.rand(shape))


def _surface() -> Tensor:
    i, j = torch.meshgrid(*[torch.linspace(0, 1, 96)] * 2, indexing="ij")
    return 3 + i + 0.3 * torch.sin(4 * j) + 0.5 * i * i


def _camera() -> Tensor:
    return torch.tensor(skimage.data.camera()[64:320:2, 128:384:2] / 255).float()


def _stars(share: float) -> Tensor:
    return blur(300 * _spikes((_SIDE, _SIDE), share), gaussian(9, 1.2))


def _grating(period: float) -> Tensor:
    places = torch.arange(_SIDE)
    return torch.sin(2 * math.pi / period * (places + 0.3 * places[:, None]))


SIGNALS: dict[str, Callable[[], Scene]] = {
    "one jump": lambda: _noisy(_time() + 10 * (_time() > 0.5), 0.1),
    "one small jump": lambda: _noisy(_time() + 1 * (_time() > 0.5), 0.1),
    "one peak": lambda: _noisy(20 * torch.exp(-(((_time() - 0.4) * _LENGTH / 4) ** 2)), 0.1),
    "spikes": lambda: _noisy(_spikes((_LENGTH,), 0.01), 0.1),
    "a burst": lambda: _noisy(torch.sin(3000 * _time()) * ((_time() - 0.5).abs() < 0.01), 0.1),
    "a quick wave": lambda: _noisy(torch.sin(2000 * _time()), 0.1),
    "a steep curve": lambda: _noisy(1000 * torch.sin(30 * _time()), 0.1),
    "a steep wave": lambda: _noisy(100 * torch.sin(400 * _time()), 0.1),
    "a random walk": lambda: _noisy(torch.randn(_LENGTH).cumsum(0) / 30, 0.1),
    "a jump, half seen": lambda: _noisy(_time() + 10 * (_time() > 0.5), 0.1, seen=0.5),
    "a steep curve, 10% seen": lambda: _noisy(10 * torch.sin(10 * _time()), 0.01, seen=0.1),
}
IMAGES: dict[str, Callable[[], Scene]] = {
    "a drawing": lambda: _noisy(cartoon((_SIDE, _SIDE)), 0.01),
    "hot pixels": lambda: _noisy(_spikes((_SIDE, _SIDE), 0.01), 0.05),
    "stars": lambda: _noisy(_stars(0.005), 1),
    "a grating": lambda: _noisy(_grating(7), 0.05),
    "a steep surface": lambda: _noisy(100 * _surface(), 0.01),
    "depth, 5% seen": lambda: _noisy(_surface(), 0.002, seen=0.05),
    "depth, 40% seen": lambda: _noisy(_surface(), 0.002, seen=0.4),
    "nothing": lambda: _noisy(torch.zeros(_SIDE, _SIDE), 1),
}
COUNTS: dict[str, Callable[[], Scene]] = {
    "10 photons a level": lambda: _counted(2500 * _camera(), gain=0.1),
    "the same, dim": lambda: _counted(100 * _camera(), gain=0.1),
    "3 photons a level": lambda: _counted(750 * _camera(), gain=1 / 3),
    "2.3 levels a photon": lambda: _counted(20 * _camera(), gain=2.3),
    "a black level": lambda: _counted(10 * _camera(), black=100),
    "0.2 photons": lambda: _counted(0.4 * _camera()),
    "the same, with a black level": lambda: _counted(0.4 * _camera(), black=100),
    "stars": lambda: _counted(2 + _stars(0.005)),
    "stars on black": lambda: _counted(0.05 + _stars(0.002)),
    "a bright drawing": lambda: _counted(1e4 * (cartoon((_SIDE, _SIDE)) - 0.199)),
}
TABLES = {
    "signals": (
        SIGNALS,
        {
            "`tv1d`": Column(F.tv1d, {}),
            "`gstv1d`": Column(F.gstv1d, {}),
            "`trend1d`": Column(F.trend1d, {}),
        },
    ),
    "images": (
        IMAGES,
        {
            "`tv2d`": Column(F.tv2d, {}),
            "`ogstv2d`": Column(F.ogstv2d, {}),
            "`tgv2d`": Column(F.tgv2d, {}),
        },
    ),
    "counts": (
        COUNTS,
        {
            "`tv2d`": Column(F.tv2d, {"fidelity": "poisson"}),
            "`ogstv2d`": Column(F.ogstv2d, {"fidelity": "poisson"}),
        },
    ),
}


def error_ratios(
    column: Column, make: Callable[[], Scene], factors: tuple[float, ...] = (1,), seed: int = 0
) -> list[float]:
    """Where the data was seen, for these factors on the suggested ``lam``."""
    torch.manual_seed(seed)
    clean, y, mask = make()
    seen = torch.ones_like(y, dtype=torch.bool) if mask is None else mask
    options = column.options | ({} if mask is None else {"mask": mask})
    lam = F.suggest_lam(column.function, y, **options)
    solve = partial(column.function, y, **options)
    return [rms((solve(k * lam) - clean)[seen]) / rms((y - clean)[seen]) for k in factors]


def _cell(column: Column, make: Callable[[], Scene], seed: int) -> str:
    suggested, *others = error_ratios(column, make, (1, *_FACTORS), seed)
    return f"{suggested:.2f} ({20 * math.log10(suggested / min(suggested, *others)):.1f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", choices=TABLES, default=TABLES)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", category=UserWarning)
    for title in arguments.only:
        scenes, columns = TABLES[title]
        header(title, *columns)
        for name, make in scenes.items():
            row(name, *(_cell(column, make, arguments.seed) for column in columns.values()))


if __name__ == "__main__":
    main()
