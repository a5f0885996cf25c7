"""Fit what each option adds to the rule of `suggest_lam`, and the rule for `trend1d`.

The folder holds colour photographs, which also serve as grey ones.
"""

import argparse
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torch_ogstv.functional as F
from torch_ogstv._estimation.knots import straight_octaves
from torch_ogstv._estimation.rule import plain_logarithm, read_features
from torch_ogstv.functional._registry import pose
from training.data import load_folder

from .choose_lam import Task, best_lam, least_squares, weight_of
from .degrade import centre, depth_maps, gaussian, shake, trends

LEVELS = (10 / 255, 25 / 255, 50 / 255)


def tasks(photographs: Tensor) -> Iterator[Task]:
    def colour(count: int, side: int) -> Tensor:
        return centre(photographs[torch.randint(len(photographs), (count,))], side)

    def grey(count: int, side: int) -> Tensor:
        return colour(count, side).mean(1, keepdim=True)

    options: dict[str, Any]
    for sigma, size in itertools.product(LEVELS, (1, 3, 5)):
        groups = {"group_size": size, "isotropic": size == 1}
        for a in (0.15, 0.4, 0.7):
            rows = grey(180, 256)[:, 0, 128].reshape(60, -1)
            yield Task("", F.gstv1d, rows, sigma, {"group_size": size, "nonconvexity": a})
            yield Task("", F.ogstv2d, grey(12, 128), sigma, groups | {"nonconvexity": a})
        for coupled in (False, True):
            options = groups | {"opponent": True, "couple_channels": coupled}
            yield Task("", F.ogstv2d, colour(12, 192), sigma, options)
    for sigma, ratio in itertools.product((3 / 255, *LEVELS), (0.5, 1.0, 2.0, 4.0)):
        yield Task(
            "", F.tgv2d, torch.cat([grey(6, 64), depth_maps(6, 64)]), sigma, {"ratio": ratio}
        )
    for peak, size in itertools.product((0.3, 1, 4, 20, 200), (1, 3)):
        options = {"group_size": size, "isotropic": size == 1, "fidelity": "poisson"}
        yield Task("", F.ogstv2d, peak * grey(12, 128), 0, options)
        for psf in (gaussian(9, 1.3), shake(9, 3)):
            blurred = options | {"psf": psf, "boundary": "circular"}
            yield Task("", F.ogstv2d, 10 * peak * grey(6, 96), 0, blurred)


def fit_corrections(photographs: Tensor, layers: list[str]) -> None:
    examples = defaultdict(list)
    for task in tasks(photographs):
        if task.layer.__name__ not in layers:
            continue
        y = task.observe()
        problem: Any = pose(task.layer, y, 0.0, **task.options).problem
        reading = read_features(problem, task.sigma or None)
        plain = reading.unit * plain_logarithm(reading).exp()
        lam = plain.view(*y.shape[: -problem.layout.axes], *[1] * problem.layout.axes)
        # Each correction moves the channels that it applies to, by turns if there are two.
        turns = list(reading.corrections.items()) * len(reading.corrections)
        for _, features in turns:
            lam, _ = best_lam(task, y, lam, moving=features.any(1).view_as(lam))
        for name, features in reading.corrections.items():
            weight = weight_of(task, y, lam).repeat_interleave(len(features) // len(y), 0)
            example = torch.cat([features, (lam.flatten() / plain).log()[:, None]], 1)
            examples[name].append((weight * example)[features.any(1)])
    for name, parts in examples.items():
        print(f'    "{name}": {least_squares(parts)},')


def fit_trend() -> None:
    examples = []
    for n, sigma in itertools.product((200, 1000, 8000), (0.01, 0.05, 0.25)):
        task = Task("", F.trend1d, trends(60, n), sigma, {})
        y = task.observe()
        octaves = straight_octaves(y / sigma)[0][:, None]
        lam, _ = best_lam(task, y, sigma * torch.exp(math.log(2) * (1.5 * octaves - 2)))
        lam, _ = best_lam(task, y, lam)
        example = torch.cat([torch.ones_like(octaves), octaves, (lam / sigma).log()], 1)
        examples.append(weight_of(task, y, lam) * example)
    print("trend:", least_squares(examples))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    layers = ["trend1d", "gstv1d", "ogstv2d", "tgv2d"]
    parser.add_argument("--only", nargs="+", choices=layers, default=layers)
    arguments = parser.parse_args()
    torch.manual_seed(0)
    if "trend1d" in arguments.only:
        fit_trend()
    images = load_folder(arguments.folder, 256, colour=True)
    fit_corrections(torch.stack([centre(x, 256) for x in images]), arguments.only)
