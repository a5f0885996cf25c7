"""Setting up ADMM for an image problem: units, padding, splits and the Fourier solve."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._kernels.portable.groups import Penalty
from .._kernels.portable.smooth import laplacian_spectrum
from .._kernels.portable.windows import per_sample
from .admm import ADMM
from .protocol import STRONGEST, normalise
from .splits import Box, Deconvolve, Fit, Smooth
from .tuning import Kind, choose_fit_rho, choose_rho, stiffening


class Restoration(NamedTuple):
    """An image problem on fields ``(B, C, Z, H, W)``.

    With a free boundary and a blur, the fields already include the unseen margin of the scene,
    where ``mask`` is zero.
    """

    y: Tensor
    penalty: Penalty
    psf: Tensor | None
    mask: Tensor | None
    bounds: tuple[float, float] | None
    axes: int
    kind: Kind


def make_admm(
    problem: Restoration, shrink: str, inner_iters: int, rho: Tensor | None, tol: float | None
) -> ADMM:
    y, penalty, psf, mask, bounds, axes, kind = problem

    # Change units so that y, the blur's gain and the mask are all of order one.
    y, unit = normalise(y)
    force = torch.ones_like(unit) if kind.l1 else unit  # The unit of the fidelity's gradient.
    if mask is not None:
        mask, mask_unit = normalise(mask)
        force = force * mask_unit
    if psf is not None:
        _, psf_unit = normalise(psf.abs().sum((2, 3, 4)))
        psf, unit, force = psf / per_sample(psf_unit, psf), unit / psf_unit, force * psf_unit
    penalty = penalty._replace(strength=(penalty.strength / force).clamp(max=STRONGEST))
    if rho is None:
        # The published shrinkages stop at a point that depends on rho, which tol must not move.
        rho = choose_rho(y, penalty, axes, kind) * stiffening(
            kind, tol if shrink == "warm" else None
        )
    else:
        rho = rho * (unit / force)
    split = kind.l1 or mask is not None
    fit_rho = per_sample(choose_fit_rho(y, rho, kind), y) if split else 1.0
    penalty, rho = penalty._replace(strength=penalty.strength / rho), per_sample(rho, y)

    # Padding to a quick FFT size leaves the minimiser alone, as nothing ties it to the image.
    extent = None if penalty.windows.circular else tuple(y.shape[2:])
    if extent is not None:
        y, penalty, mask = _pad(y, penalty, mask, axes)

    transfer = None if psf is None else transfer_function(psf, y, axes)
    bias = fit = box = None
    if split:
        strength = (torch.ones_like(rho) if mask is None else mask) / fit_rho
        fit = Fit(y, strength, fit_rho / rho, transfer, kind.l1, kind.complex)
    else:
        bias = (y if transfer is None else convolve(y, transfer.conj(), axes)) / rho
    if bounds is not None:
        box = Box(*(per_sample(bound / unit, y) for bound in bounds))

    solve: Smooth | Deconvolve
    laplacian, box_weight = laplacian_spectrum(y, axes), int(box is not None)
    if transfer is None:
        solve = Smooth((fit_rho / rho + box_weight).flatten(), laplacian, axes)
    else:
        power = torch.view_as_real(transfer).square().sum(-1)
        gain = (1 / math.prod(y.shape[2:])) / (laplacian + power * (fit_rho / rho) + box_weight)
        solve = Deconvolve(torch.stack([gain, gain], -1), axes)
    return ADMM(
        y, unit, bias, solve, penalty, fit, box, extent, kind.threshold, shrink, inner_iters
    )


def transfer_function(psf: Tensor, like: Tensor, axes: int) -> Tensor:
    """The half spectrum of circular convolution with ``psf``, on the grid of ``like``."""
    for axis in range(-axes, 0):
        n, k = like.shape[axis], psf.shape[axis]
        places = (torch.arange(k, device=psf.device) - k // 2) % n  # A larger kernel wraps around.
        shape = [*psf.shape]
        shape[axis] = n
        psf = psf.new_zeros(shape).index_add(psf.ndim + axis, places, psf)
    return torch.fft.rfftn(psf, dim=tuple(range(-axes, 0)))


def convolve(x: Tensor, transfer: Tensor, axes: int) -> Tensor:
    spectrum = torch.fft.rfftn(x, dim=tuple(range(-axes, 0)))
    return torch.fft.irfftn(spectrum * transfer, x.shape[-axes:])


def _pad(
    y: Tensor, penalty: Penalty, mask: Tensor | None, axes: int
) -> tuple[Tensor, Penalty, Tensor | None]:
    widths = [width for n in reversed(y.shape[2:]) for width in (0, _quick_size(n) - n)]
    if not torch.compiler.is_compiling() and not any(widths):
        return y, penalty, mask
    if penalty.profile is not None:
        penalty = penalty._replace(profile=pad(penalty.profile, widths))
    return pad(y, widths, mode="replicate"), penalty, None if mask is None else pad(mask, widths)


def _quick_size(n: int) -> int:
    """Round up to a power of two times at most 16, so that no prime factor exceeds 13.

    Within an octave this is one formula in ``n``, which keeps compiled shapes dynamic.
    """
    if n <= 64:
        return n
    granule = 8
    while n > 16 * granule:
        granule *= 2
    return (n + granule - 1) // granule * granule
