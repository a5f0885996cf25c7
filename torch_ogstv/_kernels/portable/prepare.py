"""From what is known of each sample to the numbers of its run: its scale, strength and ``rho``.

The automatic ``rho`` is a smooth function of ``lam`` and of the data's size, and the gradient
follows both. It sets the speed of convergence, not the minimiser.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._terms.fields import absent, add_up, empty
from ..._terms.normalisation import power_of_two, scale_for
from ..._terms.penalty import STRONGEST
from ..._terms.statistics import OUTLIER
from ..._terms.tuning import (
    LEAST_CONTRAST,
    LEAST_RATIO,
    MOST_RATIO,
    STRONG,
    STRONG_KNEE,
    WEAK,
    WEAK_KNEE,
    Sample,
    Setup,
    Tuning,
)

DIFFERENTIABLE = 4  # the first fields of a `Sample`, and of a `Setup`


class _Numbers(NamedTuple):
    scale: Tensor
    strength: Tensor  # not yet over rho
    strength_by_lam: Tensor
    rho: Tensor
    fit_rho: Tensor | float  # one, if the fidelity has no split
    rho_power: Tensor | None  # the derivative of log(rho) for the logarithm of the force
    follows_size: Tensor | None  # whether that for the data's size is its negative


def prepare(sample: Sample, tuning: Tuning) -> tuple[Tensor, ...]:
    """The `Setup`."""
    scale, strength, _, rho, fit_rho, *_ = _numbers(sample, tuning, with_slopes=False)
    if sample.data_size is None:
        return strength, absent(scale), absent(scale), absent(scale), scale, absent(scale)
    own = fit_rho if isinstance(fit_rho, Tensor) else absent(scale)
    limit = absent(scale)
    if sample.typical is not None and sample.outlier_ratio is not None:
        limit = OUTLIER * power_of_two(sample.typical) / scale
        limit = torch.where(sample.outlier_ratio > 1, limit, torch.inf)
    return strength / rho, rho, fit_rho / rho, own, scale, limit


def prepare_backward(
    d_strength: Tensor | None,
    d_rho: Tensor | None,
    d_fit_weight: Tensor | None,
    d_fit_rho: Tensor | None,
    sample: Sample,
    tuning: Tuning,
) -> tuple[Tensor, ...]:
    """The gradients for the first four fields of the sample, under any rule but the kinked one."""
    _, strength, by_lam, rho, fit_rho, power, follows_size = _numbers(sample, tuning, True)
    zero = torch.zeros_like(strength)
    grads = (d_strength, d_rho, d_fit_weight, d_fit_rho)
    d_strength, d_rho, d_weight, d_own = (zero if x is None else x for x in grads)
    d_strength, d_weight = d_strength / rho, d_weight / rho
    d_log_rho = d_rho * rho - d_strength * strength - d_weight * fit_rho
    d_log_fit_rho = (d_weight + d_own) * fit_rho
    d_log_rho = (
        d_log_rho
        + d_log_fit_rho * tuning.fit_power * (1 - tuning.fit_base / fit_rho) * tuning.splits
    )
    d_log_force = zero if power is None else torch.where(power > 0, d_log_rho * power, 0)
    d_log_size = zero if follows_size is None else -d_log_force * follows_size

    def over(d_log: Tensor, x: Tensor | None) -> Tensor:
        return absent(zero) if x is None else d_log / torch.where(x > 0, x, 1)

    d_lam = (d_strength + over(d_log_force, strength)) * by_lam
    pairs = zip((d_log_size, d_log_rho, d_log_force), sample[1:DIFFERENTIABLE], strict=True)
    return d_lam, *(over(*pair) for pair in pairs)


def empty_setup(sample: Sample, tuning: Tuning) -> Setup:
    """The results of `prepare`, for a kernel to fill."""
    has_rho, like = sample.data_size is not None, sample.lam
    used = (True, has_rho, has_rho, tuning.splits, True, sample.typical is not None)
    return Setup._make([empty(like) if use else absent(like) for use in used])


def empty_gradients(sample: Sample) -> tuple[Tensor, ...]:
    """Those of `prepare_backward`."""
    return tuple([absent(sample.lam) if x is None else empty(x) for x in sample[:DIFFERENTIABLE]])


def _numbers(sample: Sample, tuning: Tuning, with_slopes: bool) -> _Numbers:
    scale = scale_for(sample.reach, sample.lam if tuning.denoises else None)
    fit_scale = _product(sample.curvature, sample.blur_gain)
    divisor = scale * fit_scale
    strength = (sample.lam / divisor).clamp(max=STRONGEST)
    by_lam = (strength < STRONGEST) / divisor if with_slopes else divisor
    if sample.data_size is None:
        return _Numbers(scale, strength, by_lam, torch.ones_like(scale), 1.0, None, None)

    size = sample.data_size / scale
    follows_size = size >= tuning.least_size if with_slopes else None
    if tuning.rule == "kinked":
        size = (size.square() + LEAST_CONTRAST**2).sqrt()
    else:
        size = size.clamp(min=tuning.least_size)
    size = size if sample.outlier_ratio is None else size / sample.outlier_ratio
    power = None
    if sample.rho is None:
        force = strength * (tuning.force_per_lam * _product(sample.force_factor))
        rho = _automatic_rho(force, size, tuning)
        rho = rho.detach() if tuning.held else rho
        power = _rho_power(force / size, tuning) if with_slopes and not tuning.held else None
    else:
        rho = sample.rho / (fit_scale * _product(sample.blur_gain))
    fit_rho: Tensor | float = 1.0
    if tuning.splits:
        fit_rho = tuning.fit_base + tuning.fit_factor * rho**tuning.fit_power
        fit_rho = fit_rho / size if tuning.rule == "kinked" else fit_rho
    return _Numbers(scale, strength, by_lam, rho, fit_rho, power, follows_size)


def _automatic_rho(force: Tensor, size: Tensor, tuning: Tuning) -> Tensor:
    if tuning.rule == "kinked":
        return force.clamp(LEAST_RATIO, MOST_RATIO) / (tuning.threshold_share * size)
    # The first limit keeps the quotient's derivative finite.
    ratio = (force.minimum(2 * MOST_RATIO * size.detach()) / size).clamp(LEAST_RATIO, MOST_RATIO)
    return (
        ratio / tuning.threshold_share
        if tuning.rule == "smooth"
        else add_up(_weak_and_strong(ratio))
    )


def _weak_and_strong(ratio: Tensor) -> tuple[Tensor, Tensor]:
    """The solve smooths over about ``√rho`` pixels, which should match how far the penalty does."""
    squared = ratio.square()
    return WEAK * ratio / (ratio + WEAK_KNEE), STRONG * squared / (1 + STRONG_KNEE * squared)


def _rho_power(unbounded: Tensor, tuning: Tuning) -> Tensor:
    ratio = unbounded.clamp(LEAST_RATIO, MOST_RATIO)
    follows = (ratio == unbounded).to(ratio.dtype)
    if tuning.rule == "smooth":
        return follows
    weak, strong = _weak_and_strong(ratio)
    slope = weak * WEAK_KNEE / (ratio + WEAK_KNEE) + 2 * strong / (1 + STRONG_KNEE * ratio.square())
    return follows * slope / (weak + strong)


def _product(*factors: Tensor | None) -> Tensor | float:
    """Of those that are given."""
    product: Tensor | float = 1.0
    for factor in factors:
        product = product if factor is None else product * factor
    return product
