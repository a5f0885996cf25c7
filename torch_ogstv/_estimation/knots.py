"""The rule for trend filtering, whose best ``lam`` grows as the distance between knots does."""

import math

import torch
from torch import Tensor

from .._problems.checks import Scalar
from .._problems.trend import TrendProblem
from .._terms.fields import beside, widened
from .evidence import Suggestion, gather_evidence

# log(lam / noise), at a length of one and for each doubling. See `benchmarks/correct_lam.py`.
_RULE = (-1.16, 1.063)
_HALF_STRAIGHT = 3.0  # the power of the second differences, over that of the noise
_MOST_EXCESS = 100.0  # of one second difference over the noise, in squares
_CLEAR_EXCESS = 2.0  # of their mean
_MOST_DISPUTED = 1.5  # octaves


@torch.no_grad()
def lam_for_trend(problem: TrendProblem, sigma: Scalar | None) -> Suggestion:
    """It is in doubt where a jump, a peak or a burst stands out of what looks straight overall."""
    evidence = gather_evidence(problem, sigma)
    start, growth = _RULE
    samples, parts = evidence.latent.shape[:2]  # real and imaginary
    counts = straight_octaves(evidence.latent.flatten(0, -2))
    octaves, everywhere = (count.view(samples, parts).amin(1) for count in counts)
    lam = evidence.force * parts**0.5 * torch.exp(start + growth * octaves)
    return Suggestion(lam, evidence, doubtful=octaves > everywhere + _MOST_DISPUTED)


def straight_octaves(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Over how many doublings of their length the stretches of ``rows`` look straight.

    The rows are in units of their noise. Three stretches look straight while the second difference
    of their means is no more than noise. The first count is a soft one, for most of the row. The
    second ends at the first clear sign of a bend anywhere.
    """
    values = widened(rows)
    counts = values.isfinite().to(values)
    sums = (values - values.nanmean(1, keepdim=True)).nan_to_num(0, 0, 0)
    octaves = values.new_zeros(len(rows))
    straightness = torch.ones_like(octaves)
    everywhere, unbent = torch.zeros_like(octaves), torch.ones_like(octaves)
    for octave in range(int(math.log2(rows.shape[1] / 3)) + 1):
        length = 1 << octave
        means = (sums / counts).unfold(1, 2 * length + 1, 1)[..., ::length]
        variances = (1 / counts).unfold(1, 2 * length + 1, 1)[..., ::length]
        second_differences = means[..., 0] - 2 * means[..., 1] + means[..., 2]
        noise = variances[..., 0] + 4 * variances[..., 1] + variances[..., 2]
        excesses = second_differences.square() / noise
        unbent = unbent * (excesses.nanmean(1).nan_to_num(1) < _CLEAR_EXCESS)
        everywhere += unbent
        excess = excesses.clamp(max=_MOST_EXCESS).nanmean(1).nan_to_num(1)
        # The square forgives a small error in the noise level, which every octave would repeat.
        here = 1 / (1 + ((excess - 1).clamp(min=0) / _HALF_STRAIGHT).square())
        straightness = torch.minimum(straightness, here)
        octaves += straightness
        sums = sums[:, length:] + sums[:, :-length]
        counts = counts[:, length:] + counts[:, :-length]
    return beside(octaves, rows, rows.dtype), beside(everywhere, rows, rows.dtype)
