"""Blurs, noise and scores that the benchmarks share."""

import math
from typing import Any

import scipy.ndimage
import skimage.data
import torch
from torch import Tensor


def gaussian(size: int, deviation: float) -> Tensor:
    bell = torch.exp(-0.5 * ((torch.arange(size) - size // 2) / deviation) ** 2)
    return torch.outer(bell, bell) / bell.sum() ** 2


def box(size: int) -> Tensor:
    return torch.full((size, size), size**-2)


def shake(size: int, bend: float) -> Tensor:
    """A curved stroke, like a camera's shake."""
    t = torch.linspace(0, 1, 400)
    rows, columns = (size - 1) * t**2, (size - 1) * (0.5 + 0.5 * torch.sin(bend * t))
    places = (rows.round().long(), columns.round().long())
    return torch.zeros(size, size).index_put_(places, torch.tensor(1 / len(t)), accumulate=True)


def blur(x: Tensor, psf: Tensor) -> Tensor:
    """Circular convolution over the last two axes."""
    kernel = psf.view(*[1] * (x.ndim - 2), *psf.shape)
    return torch.from_numpy(scipy.ndimage.convolve(x.numpy(), kernel.numpy(), mode="wrap"))


def noisy(x: Tensor, sigma: float) -> Tensor:
    return x + sigma * torch.randn_like(x)


def salt_and_pepper(x: Tensor, share: float) -> Tensor:
    return torch.where(torch.rand_like(x) < share, torch.rand_like(x).round(), x)


def centre(x: Tensor, side: int) -> Tensor:
    top, left = ((n - side) // 2 for n in x.shape[-2:])
    return x[..., max(top, 0) : top + side, max(left, 0) : left + side].contiguous()


def psnr(x: Tensor, clean: Tensor) -> Tensor:
    """For each entry of the first axis, with a peak of one."""
    return -10 * (x - clean).square().flatten(1).mean(1).log10()


def rms(x: Tensor) -> float:
    return math.sqrt(x.double().square().mean())


def blocks(n: int) -> Tensor:
    """Donoho and Johnstone's piecewise-constant test signal."""
    places = torch.tensor([0.1, 0.13, 0.15, 0.23, 0.25, 0.4, 0.44, 0.65, 0.76, 0.78, 0.81])
    heights = torch.tensor([4, -5, 3, -4, 5, -4.2, 2.1, 4.3, -3.1, 2.1, -4.2])
    return ((torch.arange(1, n + 1)[:, None] / n > places) * heights).sum(1)


def trends(count: int, n: int) -> Tensor:
    """Broken lines, smooth waves and chirps by turns, of unit variance and with 2 to 30 turns."""
    t = torch.linspace(0, 1, n)
    signals = []
    for index in range(count):
        turns = int(2 * 15 ** torch.rand(()))
        places, sizes = torch.rand(turns, 1), torch.randn(turns, 1)
        if index % 3 == 0:
            signal = (sizes * (t - places).abs()).sum(0)
        elif index % 3 == 1:
            signal = (sizes * torch.exp(-((2 * turns * (t - places)) ** 2))).sum(0)
        else:
            signal = torch.sin(turns / (t + 0.25))
        signals.append(signal / signal.std())
    return torch.stack(signals)


def depth_maps(count: int, side: int) -> Tensor:
    """Gently curved discs in front of a curved ground, as ``(count, 1, side, side)``."""
    i, j = torch.meshgrid(*[torch.linspace(-0.5, 0.5, side)] * 2, indexing="ij")
    basis = torch.stack([torch.ones_like(i), 2 * i, 2 * j, 2 * i * i, 2 * i * j, 2 * j * j], -1)
    scenes = torch.zeros(count, 1, side, side)
    for radius in (2.0, 0.35, 0.25, 0.15):
        top, left = torch.rand(2, count, 1, 1, 1) - 0.5
        surfaces = 0.5 + 0.15 * (basis @ torch.randn(6, count)).movedim(-1, 0)[:, None]
        scenes = torch.where(torch.hypot(i - top, j - left) < radius, surfaces, scenes)
    return scenes


def photograph() -> Tensor:
    return torch.tensor(skimage.data.camera() / 255).float()[None, None]


def phantom(side: int) -> Tensor:
    """Overlapping balls, with values from 0 to 1."""
    grid = torch.stack(torch.meshgrid(*[torch.linspace(0, 1, side)] * 3, indexing="ij"), -1)
    volume = torch.zeros(side, side, side)
    for *centre, size, level in torch.rand(30, 5).tolist():
        volume[(grid - torch.tensor(centre)).norm(dim=-1) < 0.05 + 0.2 * size] = level
    return volume


def gap(a: Any, b: Any) -> float:
    a, b = (torch.as_tensor(x).detach().flatten() for x in (a, b))
    return rms(a.to(b.device) - b)


def row(*cells: object) -> None:
    """Print a line of a Markdown table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))
