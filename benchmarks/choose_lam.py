"""Fit the rule behind `suggest_lam` on training images, or test it and `sure_lam` on others."""

import argparse
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import skimage.data
import torch
from torch import Tensor
from torchvision.transforms import v2

import torch_ogstv.functional as F
from torch_ogstv._estimation.rule import read_features
from torch_ogstv.functional._registry import pose
from training.data import load_folder

from .degrade import (
    blur,
    box,
    centre,
    depth_maps,
    gaussian,
    header,
    noisy,
    psnr,
    row,
    shake,
    trends,
)


class Task(NamedTuple):
    name: str
    layer: Callable[..., Tensor]
    clean: Tensor
    sigma: float
    options: dict[str, Any]

    @property
    def iters(self) -> int:
        """Enough to settle the PSNR. Dual projection takes more and cheaper steps than ADMM."""
        plain = self.layer is F.tv2d or (
            self.layer is F.ogstv2d and self.options.get("group_size") == 1
        )
        slower = {"psf", "fidelity", "nonconvexity", "opponent"} & set(self.options)
        return 100 if plain and not slower else 25

    def observe(self) -> Tensor:
        psf = self.options.get("psf")
        seen = self.clean if psf is None else blur(self.clean, psf)
        counted = self.options.get("fidelity") == "poisson"
        return torch.poisson(seen.clamp(min=0)) if counted else noisy(seen, self.sigma)

    def score(self, y: Tensor, lam: Tensor) -> Tensor:
        return psnr(self.layer(y, lam, iters=self.iters, **self.options), self.clean)


def best_lam(
    task: Task, y: Tensor, guess: Tensor, moving: Tensor | bool = True
) -> tuple[Tensor, Tensor]:
    """For each sample, the best ``lam`` and its PSNR, by parabolas through ever closer points.

    Only the channels that are ``moving`` change.
    """

    def moved(lam: Tensor, logarithm: Tensor) -> Tensor:
        return lam * (moving * logarithm.view(-1, *[1] * (lam.ndim - 1))).exp()

    lam, best = guess, task.score(y, guess)
    one = torch.ones_like(best)
    for step in (1.0, 0.5, 0.2):
        low, high = (task.score(y, moved(lam, sign * step * one)) for sign in (-1, 1))
        vertex = (0.5 * (high - low) / (2 * best - low - high).clamp(min=1e-6)).clamp(-1.5, 1.5)
        scores = [best, low, high, task.score(y, moved(lam, step * vertex))]
        moves = torch.stack([0 * one, -one, one, vertex])
        best, index = torch.stack(scores).max(0)
        lam = moved(lam, step * moves.gather(0, index[None]))
    return lam, best


def weight_of(task: Task, y: Tensor, lam: Tensor) -> Tensor:
    """An error in the best ``lam`` matters as much as the PSNR curves there."""
    curvature = 2 * task.score(y, lam) - task.score(y, lam * 1.5) - task.score(y, lam / 1.5)
    return curvature.clamp(0.01, 1).sqrt()[:, None]


def least_squares(parts: list[Tensor]) -> tuple[float, ...]:
    """The coefficients that predict the last column from the others, with a light ridge."""
    columns = parts[0].shape[1]
    ridge = 0.01 * math.sqrt(sum(map(len, parts))) * torch.eye(columns - 1, columns)[1:]
    table = torch.cat([*parts, ridge]).double()
    solution = torch.linalg.lstsq(table[:, :-1], table[:, -1:], driver="gelsd").solution
    return tuple(round(x, 3) + 0.0 for x in solution.flatten().tolist())


def training_tasks(images: Tensor) -> Iterator[Task]:
    """Volumes are simulated, and the colour photographs come with scikit-image."""
    data = skimage.data
    photographs = (data.coffee(), data.chelsea(), data.rocket(), data.stereo_motorcycle()[0])
    colour = [torch.tensor(pixels / 255).float().movedim(-1, 0) for pixels in photographs]

    def pick_colour(side: int) -> Tensor:
        return torch.stack([v2.RandomCrop(side)(x) for x in colour])

    def pick(count: int, side: int) -> Tensor:
        return centre(images[torch.randint(len(images), (count,))], side)

    options: dict[str, Any]
    for sigma in (5 / 255, 15 / 255, 30 / 255, 50 / 255):
        for size in (1, 2, 3, 5, 8):
            rows = pick(300, 180)[:, 0, 90].reshape(100, -1)
            yield Task("signal", F.gstv1d, rows, sigma, {"group_size": size})
        for size, isotropic in itertools.product((1, 2, 3, 5), (False, True)):
            options = {"group_size": size, "isotropic": isotropic, "couple_channels": True}
            yield Task("image", F.ogstv2d, pick(10, 96), sigma, options)
            yield Task("image", F.ogstv2d, pick_colour(64), sigma, options)
            if size < 5:
                # A slow pan, fading into another scene.
                start, end = (
                    torch.stack([x[..., i : i + 32, i // 2 : i // 2 + 32] for i in range(12)], 2)
                    for x in (pick(3, 48), pick(3, 48))
                )
                volumes = torch.lerp(start, end, torch.linspace(0, 1, 12)[:, None, None])
                yield Task("volume", F.ogstv3d, volumes, sigma, options)
                yield Task(
                    "volume", F.ogstv3d, volumes[:1] + 0.3 * volumes.transpose(0, 1), sigma, options
                )
    kernels = [
        gaussian(5, 0.7),
        gaussian(9, 1.3),
        gaussian(15, 2.5),
        box(5),
        shake(9, 3),
        shake(17, 6),
    ]
    for psf, sigma, size in itertools.product(kernels, (0.002, 0.01, 0.04), (1, 3, 5)):
        options = {
            "group_size": size,
            "isotropic": bool(torch.rand(()) < 0.5),
            "couple_channels": True,
        }
        options |= {"psf": psf, "boundary": "circular"}
        yield Task("blur", F.ogstv2d, pick(4, 96), sigma, options)
        if size == 3:
            yield Task("blur", F.ogstv2d, pick_colour(64), sigma, options)


def fit(images: list[Tensor]) -> None:
    examples = defaultdict(list)
    for task in training_tasks(torch.stack([centre(x, 180) for x in images])):
        y = task.observe()
        problem: Any = pose(task.layer, y, 0.0, **task.options).problem
        kind, features, unit, *_ = read_features(problem, task.sigma)
        guess = problem.layout.unpack_parameter(unit * (0.04 if kind == "blur" else 0.5))
        lam, _ = best_lam(task, y, guess)
        example = torch.cat([features, (lam.flatten() / unit).log()[:, None]], 1)
        examples[kind].append(weight_of(task, y, lam) * example)
    for kind, parts in examples.items():
        print(f'    "{kind}": {least_squares(parts)},')


def testing_tasks(images: Tensor) -> Iterator[Task]:
    rows = images[:, 0, ::8].reshape(len(images), -1)
    for sigma in (10 / 255, 25 / 255, 50 / 255):
        yield Task("`tv1d`, image rows", F.tv1d, rows, sigma, {})
        yield Task("`gstv1d`, image rows", F.gstv1d, rows, sigma, {})
        yield Task("`tv2d`", F.tv2d, images, sigma, {})
        yield Task("`ogstv2d`", F.ogstv2d, images, sigma, {})
        yield Task("`ogstv2d`, non-convex", F.ogstv2d, images, sigma, {"nonconvexity": 0.4})
        yield Task("`tgv2d`, simulated depth maps", F.tgv2d, depth_maps(6, 96), sigma / 3, {})
        yield Task("`trend1d`, simulated curves", F.trend1d, trends(24, 2000), sigma, {})
    for peak in (1, 10, 100):
        yield Task("`tv2d`, Poisson", F.tv2d, peak * images, 0, {"fidelity": "poisson"})
    for psf, sigma in ((gaussian(7, 2), 0.003), (box(9), 0.01), (shake(13, 5), 0.03)):
        for layer in (F.tv2d, F.ogstv2d):
            yield Task(
                f"`{layer.__name__}`, deblurring",
                layer,
                images,
                sigma,
                {"psf": psf, "boundary": "circular"},
            )


def test(images: list[Tensor]) -> None:
    losses = defaultdict(list)
    for task in testing_tasks(torch.stack([centre(x, 192) for x in images])):
        y = task.observe()
        known, estimated = (
            F.suggest_lam(task.layer, y, sigma=sigma, **task.options)
            for sigma in (task.sigma or None, None)
        )
        best = best_lam(task, y, known)[1]
        sure = (
            torch.nan
            if task.options
            else (best - task.score(y, F.sure_lam(task.layer, y, iters=task.iters))).mean()
        )
        found = [(best - task.score(y, lam)).mean() for lam in (known, estimated)]
        losses[task.name].append(torch.tensor([*found, sure]))
    header(
        "dB below the best `lam`",
        "rule, noise known",
        "rule, noise estimated",
        "SURE, noise estimated",
    )
    for name, values in losses.items():
        row(name, *("" if x.isnan() else f"{x:.2f}" for x in torch.stack(values).mean(0)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["fit", "test"])
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    torch.manual_seed(0)
    (fit if arguments.action == "fit" else test)(
        load_folder(arguments.folder, 180 if arguments.action == "fit" else 192)
    )
