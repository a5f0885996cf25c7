"""Searching for the ``lam`` of least estimated error, by Stein's unbiased risk estimate."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._problems.base import Problem
from .._problems.images import ImageProblem
from .._problems.trend import TrendProblem
from .._terms.fields import per_sample, total
from .background import noisy_part
from .evidence import Suggestion, axis_means

Denoiser = Callable[[Tensor, Tensor], Tensor]  # of a field, and a factor (B,) on some lam

_LOWEST = 0.003  # lam over its unit
_HIGHEST = 30  # or what leaves nothing of pure noise along the longest side
_LOWEST_UNDER_L1 = 0.03  # Below some lam, its result is the data, and the risk has no slope.
_MOST_OVER_RULE = 4
_PROBED_VALUES = 4096  # Short signals get several probes, for about this many values in all.
_MOST_PROBES = 16
_PROBE_STEP = 0.05  # times sigma
_TRIALS = 11  # They narrow the search to a two-hundredth of its interval.
_GOLDEN = (math.sqrt(5) - 1) / 2


def factor_by_sure(denoise: Denoiser, problem: Problem, sigma: Tensor) -> Tensor:
    """The best factor on a ``lam`` of `unit_of_lam`, under white noise."""
    y = problem.layout.field
    order = 2 if isinstance(problem, TrendProblem) else 1
    smooth = not isinstance(problem, ImageProblem) or problem.kind.fidelity.smooth
    low = torch.full_like(sigma, _LOWEST if smooth else _LOWEST_UNDER_L1)
    high = torch.full_like(sigma, max(_HIGHEST, 2 * max(y.shape[2:]) ** (order - 0.5)))
    return _search(denoise, y, per_sample(sigma, y), low, high if smooth else low * 100)


def factor_on_rule(denoise: Denoiser, problem: Problem, suggestion: Suggestion) -> Tensor:
    """Likewise on a ``lam`` that the rule has suggested, for any noise that it knows."""
    evidence, y = suggestion.evidence, problem.layout.field
    mask = problem.hiding_mask()
    if mask is not None:
        y = y.masked_fill(problem.crop(mask) == 0, torch.nan)
    noise = per_sample(evidence.noise, y)
    if evidence.photons is not None:
        noise = noise * y.sqrt()
    low = _LOWEST * (evidence.force / suggestion.lam).view(len(y), -1).amin(1).clamp(max=1)
    return _search(denoise, y, noise, low, torch.full_like(low, _MOST_OVER_RULE))


def unit_of_lam(problem: Problem, sigma: Tensor) -> Tensor:
    """The ``lam (B,)`` that moves the result by about the noise."""
    unit = sigma
    if isinstance(problem, ImageProblem) and not problem.kind.fidelity.smooth:
        unit = torch.ones_like(sigma)
    if isinstance(problem, ImageProblem) and problem.axis_factors is not None:
        strongest = axis_means(problem.axis_factors, problem.layout.axes).amax(1)
        unit = unit / torch.where(strongest > 0, strongest, 1)
    windows = getattr(problem, "windows", None)
    if windows is not None and windows.weights is not None:
        strongest = windows.weights.flatten(1).amax(1).sqrt()
        unit = unit / torch.where(strongest > 0, strongest, 1)
    return unit


def _search(denoise: Denoiser, y: Tensor, noise: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """``noise`` is the deviation of each value. NaN in ``y`` marks those that were not seen."""
    seen = y.isfinite()
    # A background without noise adds to the error, but not to the divergence.
    noise = torch.where(noisy_part(y).isfinite(), noise, 0)
    unit = per_sample(noise.flatten(1).amax(1), y).clamp(min=torch.finfo(y.dtype).tiny)
    probes = [probe * noise for probe in _probes(y)]
    variance = (noise / unit).square()

    def risk(log_factor: Tensor) -> Tensor:
        factor = log_factor.exp()
        x = denoise(y, factor)
        responses = sum(
            probe / unit * (denoise(y + _PROBE_STEP * probe, factor) - x) for probe in probes
        )
        divergence = responses / (len(probes) * _PROBE_STEP * unit)
        terms = ((x - y) / unit).square() + 2 * divergence
        # Between strong choices, a long signal's risk differs in its sixth digit.
        return total(torch.where(seen, terms - variance, 0))

    return _golden_section(risk, low.log(), high.log()).exp()


def _probes(y: Tensor) -> Tensor:
    """Random signs. All samples share them, so that none depends on the batch."""
    count = min(math.ceil(_PROBED_VALUES / y[0].numel()), _MOST_PROBES)
    generator = torch.Generator().manual_seed(0)
    bits = torch.randint(2, (count, *y.shape[1:]), generator=generator, device="cpu")
    return (2 * bits - 1).to(y)


def _golden_section(function: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> Tensor:
    """The minimiser of each entry of a unimodal function."""
    near, far = low, high
    best = torch.lerp(low, high, 1 - _GOLDEN)
    least = function(best)
    for _ in range(_TRIALS):
        # `best` lies between the ends, closer to `near`. Try its mirror image.
        trial = near + far - best
        value = function(trial)
        better = value < least
        near, far = torch.where(better, best, trial), torch.where(better, far, near)
        best = torch.where(better, trial, best)
        least = torch.where(better, value, least)
    return best
