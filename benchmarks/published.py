"""The published algorithms for images, as a user would write them in eager PyTorch."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad


def shrink(u: Tensor, lam: float | Tensor, steps: int, mode: str = "constant") -> Tensor:
    """MM with 3×3 groups. Shifted sums are several times faster than ``conv2d`` on one channel."""

    def box(x: Tensor) -> Tensor:
        x = x[..., :-2] + x[..., 1:-1] + x[..., 2:]
        return x[..., :-2, :] + x[..., 1:-1, :] + x[..., 2:, :]

    v = u
    for _ in range(steps):
        v = u / (1 + lam * box(torch.rsqrt(box(pad(v * v, [2] * 4, mode)) + 1e-16)))
    return v


def ogstv(
    y: Tensor,
    lam: float | Tensor,
    rho: float,
    steps: int,
    transfer: Tensor | None = None,
    fit_rho: float | None = None,
) -> Tensor:
    """The published ADMM with five MM steps, on circular images. ``fit_rho`` selects L1."""
    height, width = y.shape[-2:]
    frequencies = torch.fft.fftfreq(height)[:, None].to(y), torch.fft.rfftfreq(width).to(y)
    laplacian = sum(4 * torch.sin(math.pi * f) ** 2 for f in frequencies)
    blur = y.new_ones(()) if transfer is None else transfer
    inverse = 1 / ((fit_rho or 1) * blur.abs() ** 2 + rho * laplacian)
    data = (fit_rho or 1) * blur.conj() * torch.fft.rfft2(y)
    v = multiplier = torch.cat([torch.zeros_like(y)] * 2, 1)
    fit_multiplier = torch.zeros_like(y)
    for _ in range(steps):
        down, across = (v - multiplier).split(1, 1)
        pull = down.roll(1, -2) - down + across.roll(1, -1) - across
        spectrum = (data + rho * torch.fft.rfft2(pull)) * inverse
        x: Tensor = torch.fft.irfft2(spectrum, (height, width))
        u = torch.cat([x.roll(-1, -2) - x, x.roll(-1, -1) - x], 1) + multiplier
        v = shrink(u, lam / rho, 5, "circular")
        multiplier = u - v
        if fit_rho is not None:
            residual = torch.fft.irfft2(blur * spectrum, (height, width)) - y + fit_multiplier
            fit_multiplier = residual.clamp(-1 / fit_rho, 1 / fit_rho)
            data = fit_rho * blur.conj() * torch.fft.rfft2(y + residual - 2 * fit_multiplier)
    return x
