"""Blind denoising of simulated scientific scenes, whose detail is easily taken for noise.

A cell is the gain in decibels of `denoise`, and then of ``--network``. A star marks a warning.
"""

import argparse
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import skimage.data
import torch
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont
from scipy.ndimage import gaussian_filter
from torch import Tensor

import torch_ogstv.functional as F
from torch_ogstv._cli.networks import Networks

from .degrade import header, rms, row

Array = NDArray[Any]
Random = np.random.Generator

LEVELS = (0.01, 0.04, 0.15, 0.5)  # of white noise, over a scene's typical contrast
PHOTONS = (0.03, 0.2, 1, 10)  # in a pixel, on average

_SIDE = 192
_ROWS, _COLUMNS = np.mgrid[:_SIDE, :_SIDE]


def _spots(random: Random, density: float, width: float, heights: Array | float = 1) -> Array:
    points = (random.random((_SIDE, _SIDE)) < density) * heights
    spots: Array = gaussian_filter(points * 2 * math.pi * width**2, width)
    return spots


def _stars(random: Random, density: float, width: float) -> Array:
    heights = np.minimum(0.15 * random.random((_SIDE, _SIDE)) ** -1.3, 100)
    return _spots(random, density, width, heights)


def _portrait() -> Array:
    return np.moveaxis(skimage.data.astronaut()[30:222, 130:322], -1, 0) / 255


def _cell() -> Array:
    cell: Array = skimage.data.cell()[260:452, 300:492] / 255
    return cell


def _mosaic(tile: list[list[int]], gains: tuple[float, ...]) -> Array:
    colours = np.tile(tile, (_SIDE // len(tile),) * 2)
    return np.choose(colours, [gain * x for gain, x in zip(gains, _portrait(), strict=True)])


def _wave(period: float, angle: float) -> Array:
    places = math.cos(angle) * _COLUMNS + math.sin(angle) * _ROWS
    return np.cos(2 * math.pi * places / period) / 2


def _halftone(period: float, angle: float = math.pi / 4) -> Array:
    screen = (_wave(period, angle) + _wave(period, angle + math.pi / 2) + 1) / 2
    dots: Array = gaussian_filter(1.0 * (_portrait()[1] > screen), 0.5)
    return dots


def _dithered(picture: Array, blur: float) -> Array:
    grey = Image.fromarray((255 * picture).astype(np.uint8))
    return gaussian_filter(np.asarray(grey.convert("1"), float), blur)


def _fibres(random: Random, count: int, width: float) -> Array:
    light = np.zeros((_SIDE, _SIDE))
    for _ in range(count):
        heading = random.uniform(0, 2 * math.pi) + 0.02 * random.standard_normal(300).cumsum()
        path = (
            _SIDE * random.random(2) + np.stack([np.sin(heading), np.cos(heading)], 1).cumsum(0) / 2
        )
        np.add.at(light, tuple(path.astype(int).T % _SIDE), random.uniform(0.3, 1))
    fibres: Array = gaussian_filter(light, width)
    return fibres


def _text(random: Random, size: int) -> Array:
    page = Image.new("L", (_SIDE, _SIDE), 255)
    lines = ("".join(random.choice(list("etaoinshrdlcumwfgyp    "), 90)) for _ in range(40))
    font = ImageFont.load_default(size)
    ImageDraw.Draw(page).multiline_text((0, 0), "\n".join(lines), font=font, spacing=1)
    return np.asarray(page) / 255


def _code(random: Random, module: int) -> Array:
    return np.kron(random.integers(2, size=(_SIDE // module,) * 2), np.ones((module, module)))


def _beside_a_photograph(scene: Array) -> Array:
    return np.where(_COLUMNS < 2 * _SIDE // 3, scene, _portrait()[1])


SCENES: dict[str, Callable[[Random], Array]] = {
    "sparse stars": lambda random: _stars(random, 0.005, 1.0),
    "crowded stars": lambda random: _stars(random, 0.046, 0.7),
    "crowded, wide stars": lambda random: _stars(random, 0.04, 1.3),
    "stars in colour": lambda random: _stars(random, 0.04, 0.8) * np.c_[[0.8, 1, 0.6]][..., None],
    "dense beads": lambda random: _spots(random, 0.03, 1.0),
    "beads in three dyes": lambda random: np.stack([_spots(random, 0.03, 0.8) for _ in range(3)]),
    "hot pixels": lambda random: _cell() + (random.random((_SIDE, _SIDE)) < 0.05),
    "dark pores": lambda random: np.exp(-2 * _spots(random, 0.03, 0.9)),
    "pores and grains": lambda random: _spots(random, 0.02, 0.7) - _spots(random, 0.02, 0.7),
    "Bayer's mosaic": lambda _: _mosaic([[0, 1], [1, 2]], (0.5, 1, 0.6)),
    "a faint mosaic": lambda _: _mosaic([[0, 1], [1, 2]], (0.8, 1, 1)),
    "a mosaic of 3×3": lambda _: _mosaic([[1, 0, 1], [2, 1, 2], [1, 0, 1]], (0.5, 1, 0.6)),
    "a fine grating": lambda _: _wave(2.6, 0.3),
    "a grating": lambda _: _wave(5, 1.0),
    "a zone plate": lambda _: np.cos((_ROWS**2 + _COLUMNS**2) / 200) / 2,
    "a crystal lattice": lambda _: np.sum(
        [_wave(4.3, 0.2 + k * math.pi / 3) / 2 for k in range(3)], 0
    ),
    "fringes on a cell": lambda _: _cell() * (1 + _wave(3.4, 0.7)),
    "a halftone": lambda _: _halftone(4.2),
    "a halftone in colour": lambda _: np.stack([_halftone(5, angle) for angle in (0.3, 0.8, 1.3)]),
    "a halftone beside a photograph": lambda _: _beside_a_photograph(_halftone(3.5)),
    "a dithered print": lambda _: _dithered(_portrait()[1], 0.4),
    "fibres": lambda random: _fibres(random, 30, 0.7),
    "a mat of fibres": lambda random: _fibres(random, 150, 0.6),
    "text": lambda random: _text(random, 14),
    "small print": lambda random: _text(random, 8),
    "a matrix code": lambda random: _code(random, 2),
    "a cell": lambda _: _cell(),
}
LIGHTS = ("a cell", "sparse stars", "dense beads", "fibres", "a grating", "Bayer's mosaic", "text")


def _some_picture(random: Random) -> Array:
    name = random.choice(["camera", "coins", "moon", "cell", "brick", "text"])
    picture = np.pad(getattr(skimage.data, name)(), ((0, 30), (0, 0)), "reflect") / 255
    top, left = (random.integers(n - _SIDE) for n in picture.shape)
    crop: Array = picture[top : top + _SIDE, left : left + _SIDE]
    return crop


def _between(random: Random, low: float, high: float) -> float:
    return math.exp(random.uniform(math.log(low), math.log(high)))


def _some_spots(random: Random, signs: Array | float = 1) -> Array:
    heights = signs * random.uniform(random.uniform(0, 1), 1, (_SIDE, _SIDE))
    return _spots(random, _between(random, 0.01, 0.15), _between(random, 0.5, 1.4), heights)


def _some_signs(random: Random) -> Array:
    return np.sign(random.random((_SIDE, _SIDE)) - random.uniform(0.3, 0.7))


# Each draws its sizes, densities and pictures at random.
KINDS: dict[str, Callable[[Random], Array]] = {
    "stars": lambda r: _stars(r, _between(r, 0.003, 0.08), r.uniform(0.6, 1.5)),
    "beads": _some_spots,
    "pores": lambda r: np.exp(-r.uniform(0.5, 3) * _some_spots(r)),
    "bright and dark spots": lambda r: _some_spots(r, _some_signs(r)),
    "the same, on a picture": lambda r: _some_spots(r, _some_signs(r)) + _some_picture(r),
    "fibres": lambda r: _fibres(r, round(_between(r, 20, 300)), r.uniform(0.5, 1.2)),
    "gratings": lambda r: _some_picture(r) * (1 + _wave(r.uniform(2.2, 8), r.uniform(0, 3))),
    "halftones": lambda r: _halftone(r.uniform(3, 8), r.uniform(0, 1.6)),
    "dithered prints": lambda r: _dithered(_some_picture(r), r.uniform(0.2, 0.8)),
    "text": lambda r: _text(r, int(r.integers(7, 20))),
}


def random_case(kind: str, seed: int) -> tuple[Tensor, Tensor]:
    """A scene of that kind, and its data at a level of white noise within the `LEVELS`."""
    random = np.random.default_rng(seed)
    clean = torch.tensor(KINDS[kind](random)).float()[None]
    level = _between(random, LEVELS[0], LEVELS[-1])
    return clean, clean + level / 2 * torch.tensor(random.standard_normal(clean.shape)).float()


def cases(name: str, counted: bool, seed: int = 0) -> Iterator[tuple[Tensor, Tensor]]:
    """The scene and its data, at each of the `PHOTONS` or of the `LEVELS`."""
    random = np.random.default_rng(seed)
    scene = SCENES[name](random).reshape(-1, _SIDE, _SIDE)
    for level in PHOTONS if counted else LEVELS:
        if counted:
            light = scene - scene.min()
            clean = level * light / light.mean()
            y = random.poisson(clean)
        else:
            clean, y = scene, scene + level / 2 * random.standard_normal(scene.shape)
        yield torch.tensor(clean).float(), torch.tensor(y).float()


def gain(restore: Callable[[Tensor], Tensor], clean: Tensor, y: Tensor) -> tuple[float, bool]:
    """In decibels, and whether there was a warning."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        x = restore(y)
    return 20 * math.log10(rms(y - clean) / rms(x - clean)), bool(caught)


def methods() -> list[Callable[[Tensor], Tensor]]:
    networks = Networks(torch.device("cpu"))
    return [F.denoise, lambda y: networks.denoise(y, None)[0]]


@torch.no_grad()
def main(seed: int) -> None:
    both = methods()
    tables = {"white noise": (SCENES, LEVELS), "photons in a pixel": (LIGHTS, PHOTONS)}
    for title, (names, levels) in tables.items():
        header(title, *map(str, levels))
        for name in names:
            cells = (
                [gain(method, *case) for method in both]
                for case in cases(name, levels is PHOTONS, seed)
            )
            row(name, *(", ".join(f"{x:.1f}{'*' * warned}" for x, warned in c) for c in cells))


@torch.no_grad()
def search(seed: int, count: int) -> None:
    header(f"{count} of each kind", "that lose over 0.5 dB", "least gain", "mean gain")
    both = methods()
    for kind in KINDS:
        found = (random_case(kind, seed + index) for index in range(count))
        gains = np.array([[gain(method, *case)[0] for method in both] for case in found])
        cells = ((gains < -0.5).sum(0), gains.min(0).round(1), gains.mean(0).round(1))
        row(kind, *(", ".join(map(str, pair)) for pair in cells))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--search", type=int, help="draw so many scenes of each kind instead")
    given = parser.parse_args()
    if given.search:
        search(given.seed, given.search)
    else:
        main(given.seed)
