"""Choosing ``lam``: by a fitted rule, or by Stein's unbiased risk estimate."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from . import _checks as check
from ._diagnostics import Layer, pose
from ._image_problem import ImageProblem
from ._noise import noise_level
from ._signal_problems import GroupSparseProblem

# log(lam·‖w‖/σ) is linear in `rule_features`. `benchmarks/choose_lam.py fit` prints this table.
_RULES = {
    "signal": (-0.246, -0.146, -0.601, -0.254, 0.064, 0.1, 0.0, 0.0, 0.0),
    "image": (-1.041, 0.058, -0.449, -0.164, 0.028, 0.011, 0.406, 0.489, 0.0),
    "volume": (-1.454, 0.174, -0.456, -0.099, 0.002, 0.003, 0.412, 0.454, 0.0),
    "blur": (-0.276, -0.276, -0.316, -0.281, 0.051, 0.061, 0.531, 0.563, 1.31),
}
_LAG = 3
_MEAN_LOG_OF_NOISE = 0.5335  # E log(1 + z²) for a standard normal z
_GOLDEN = (math.sqrt(5) - 1) / 2


def suggest_lam(
    layer: Layer, y: Tensor, *args: Any, sigma: check.Scalar | None = None, **kwargs: Any
) -> Tensor:
    """A ``lam`` for each sample of ``layer(y, lam, *args, **kwargs)``, under white Gaussian noise.

    The rule was fitted on photographs, for the least squared error. It uses the noise level, how
    far the data's own variation stands above it, the groups, the dimension, and the ``psf`` if
    there is one. It costs a few passes over ``y``, and scales with the data.

    Args:
        layer: `tv1d`, `gstv1d`, `tv2d`, `ogstv2d`, `tv3d` or `ogstv3d`.
        sigma: the noise's standard deviation: a number, or one for each sample. By default it comes
            from `estimate_noise`.

    >>> y = torch.rand(2, 1, 64, 64)
    >>> ogstv2d(y, suggest_lam(ogstv2d, y, group_size=5), group_size=5).shape
    torch.Size([2, 1, 64, 64])
    """
    problem = pose(layer, y, 0.0, *args, **kwargs)
    if not isinstance(problem, (GroupSparseProblem, ImageProblem)):
        raise ValueError(
            f"layer is {layer.__name__}, which has no fitted rule; pass it to sure_lam instead."
        )
    if isinstance(problem, ImageProblem) and problem.kind.l1:
        raise ValueError(
            "fidelity is 'l1', but the rule is for Gaussian noise; pass fidelity='l2'."
        )
    if problem.trivial():
        return problem.layout.unpack_parameter(problem.layout.field.new_zeros(len(problem.y)))
    kind, features, unit = rule_features(problem, sigma)
    return problem.layout.unpack_parameter(
        unit * torch.exp(features @ features.new_tensor(_RULES[kind]))
    )


@torch.no_grad()
def rule_features(
    problem: GroupSparseProblem | ImageProblem, sigma: check.Scalar | None
) -> tuple[str, Tensor, Tensor]:
    """Which rule applies, its features ``(B, 9)``, and the ``lam`` at which it reads zero."""
    y, axes, windows = problem.layout.field, problem.layout.axes, problem.windows
    psf, isotropic = None, False
    if isinstance(problem, ImageProblem):
        psf, isotropic = problem.psf, problem.isotropic
        if problem.mask is not None:
            y = y.masked_fill(problem.crop(problem.mask) == 0, torch.nan)
    noise = (
        noise_level(y).nan_to_num() if sigma is None else problem.layout.per_sample(sigma, "sigma")
    )

    # How far the scene stands above the noise, in differences a few samples apart. Edges rule the
    # mean square, and texture the mean logarithm.
    scaled, edges, texture = (
        y / noise.view(-1, 1, 1, 1, 1),
        torch.zeros_like(noise),
        torch.zeros_like(noise),
    )
    for axis in range(-axes, 0):
        lag = min(_LAG, y.shape[axis] - 1)
        ahead, behind = (scaled.narrow(axis, start, y.shape[axis] - lag) for start in (lag, 0))
        squares = (ahead - behind).square_().div_(2).flatten(1)
        edges += squares.nanmean(1) / axes
        texture += squares.log1p_().nanmean(1) / axes
    excesses = (edges - 1, torch.expm1(texture - _MEAN_LOG_OF_NOISE))
    edges, texture = (0.5 * x.nan_to_num().clamp(0.01, 1e6).log() for x in excesses)

    weights = (
        y.new_ones(len(y), math.prod(windows.size))
        if windows.weights is None
        else windows.weights.flatten(1)
    )
    size = (
        weights.sum(1).square() / weights.square().sum(1)
    ).log()  # of the count of taps that matter
    size = size.clamp(max=math.log(8 if axes == 1 else 27))  # as far as the fit went
    one = torch.ones_like(size)
    if psf is None:
        kind, gain, last = ("signal", "image", "volume")[axes - 1], one, 0 * one
    else:
        gain = psf.sum((2, 3, 4)).abs().mean(1)
        kind, last = "blur", (psf.square().sum((2, 3, 4)).mean(1).sqrt() / gain).log()
    members = (isotropic * math.log(axes) * one, math.log(y.shape[1]) * one)
    features = torch.stack(
        [one, edges, texture, size, size * size, texture * size, *members, last], 1
    )
    return kind, features, noise * gain / weights.sum(1).sqrt()


@torch.no_grad()
def sure_lam(
    layer: Layer, y: Tensor, *args: Any, sigma: check.Scalar | None = None, **kwargs: Any
) -> Tensor:
    """The ``lam`` of least estimated error for each sample of ``layer(y, lam, *args, **kwargs)``.

    Under white Gaussian noise, ``‖x − y‖² + 2σ²·div x`` is on average the squared error of ``x``
    plus a constant (Stein's unbiased risk estimate), so no clean reference is needed. The
    divergence is probed with fixed random signs, and ``lam`` is found by golden-section search, in
    24 calls of the layer, or more for samples of under 4,096 values.

    Args:
        layer: any of the denoising functions, without a ``psf`` or a ``mask``.
        sigma: as in `suggest_lam`.

    >>> y = (torch.arange(400) // 100).float() + 0.1 * torch.randn(3, 400)
    >>> sure_lam(tv1d, y).shape
    torch.Size([3, 1])
    """
    problem = pose(layer, y, 0.0, *args, **kwargs)
    layout, field = problem.layout, problem.layout.field
    for name in ("psf", "mask"):
        if kwargs.get(name) is not None:
            raise ValueError(
                f"{name} is given, but this estimate is for denoising; pass it to suggest_lam "
                "instead."
            )
    if problem.trivial():
        return layout.unpack_parameter(field.new_zeros(len(field)))
    noise = noise_level(field) if sigma is None else layout.per_sample(sigma, "sigma")
    unit = layout.unpack_parameter(noise.nan_to_num())
    y = y.to(torch.promote_types(y.dtype, torch.float32))

    # Short signals get several probes. All samples share them, so none depends on the batch.
    generator, count = torch.Generator().manual_seed(0), min(math.ceil(4096 / field[0].numel()), 16)
    probes = (torch.randint(2, (count, *field.shape[1:]), generator=generator) * 2 - 1).to(field)
    step = 0.05 * noise.view(-1, 1, 1, 1, 1)

    def risk(log_ratio: Tensor) -> Tensor:
        def denoise(data: Tensor) -> Tensor:
            lam = unit * layout.unpack_parameter(log_ratio.exp())
            return layout.pack(layer(layout.unpack(data, y.dtype), lam, *args, **kwargs))

        x = denoise(field)
        divergence = sum(probe * (denoise(field + step * probe) - x) for probe in probes) / (
            count * step
        )
        return (((x - field) / noise.view_as(step)).square() + 2 * divergence).flatten(1).sum(1)

    low, high = torch.full_like(noise, math.log(0.003)), torch.full_like(noise, math.log(30))
    return unit * layout.unpack_parameter(_golden_section(risk, low, high).exp())


def _golden_section(function: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> Tensor:
    """The minimiser of each entry of a unimodal function, to a two-hundredth of the interval."""
    near, far, best = low, high, torch.lerp(low, high, 1 - _GOLDEN)
    least = function(best)
    for _ in range(11):
        # `best` lies between the ends, closer to `near`. Try its mirror image.
        trial = near + far - best
        value = function(trial)
        better = value < least
        near, far = torch.where(better, best, trial), torch.where(better, far, near)
        best, least = torch.where(better, trial, best), torch.where(better, value, least)
    return best
