"""The search behind `functional.sure_lam`."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._terms.fields import per_sample, total
from .background import noisy_part

Denoiser = Callable[[Tensor, Tensor], Tensor]

_LOWEST = 0.003  # lam over sigma
_HIGHEST = 30  # or what leaves nothing of pure noise along the longest side
_PROBED_VALUES = 4096  # Short signals get several probes, for about this many values in all.
_MOST_PROBES = 16
_PROBE_STEP = 0.05  # times sigma
_TRIALS = 11  # They narrow the search to a two-hundredth of its interval.
_GOLDEN = (math.sqrt(5) - 1) / 2


def lam_by_sure(denoise: Denoiser, y: Tensor, sigma: Tensor, order: int) -> Tensor:
    """The ``lam (B,)`` of least estimated error for ``denoise(y, lam)``, on fields.

    ``order`` is that of the differences that are penalised.
    """
    # A background without noise adds to the error, but not to the divergence.
    noisy = noisy_part(y).isfinite()
    probes = [probe * noisy for probe in _probes(y)]
    noise = per_sample(sigma, y)
    step = _PROBE_STEP * noise

    def risk(log_ratio: Tensor) -> Tensor:
        lam = sigma * log_ratio.exp()
        x = denoise(y, lam)
        responses = sum(probe * (denoise(y + step * probe, lam) - x) for probe in probes)
        divergence = responses / (len(probes) * step)
        terms = ((x - y) / noise).square() + 2 * divergence
        # Between strong choices, a long signal's risk differs in its sixth digit.
        return total(terms - 1)

    low = torch.full_like(sigma, math.log(_LOWEST))
    high = torch.full_like(sigma, math.log(max(_HIGHEST, 2 * max(y.shape[2:]) ** (order - 0.5))))
    return sigma * _golden_section(risk, low, high).exp()


def _probes(y: Tensor) -> Tensor:
    """Random signs. All samples share them, so that none depends on the batch."""
    count = min(math.ceil(_PROBED_VALUES / y[0].numel()), _MOST_PROBES)
    bits = torch.randint(2, (count, *y.shape[1:]), generator=torch.Generator().manual_seed(0))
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
