"""Statistics of the data, measured so that neither an offset nor a few outliers rule them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .fields import SPACE, last_axes, per_sample, root, total
from .gauge import Gauge
from .normalisation import Normalisation, power_of_two

# A difference is an outlier from this many times the typical one.
OUTLIER = 32
# Outliers count only once they raise the RMS difference this many times. So it takes a jump of 256
# typical differences, which no 8-bit image has.
RULING = 8
MOST_OUTLIER_RATIO = 2.0**40

# For normal noise, the deviation of a second difference is √6 times that of the noise.
NOISE_PER_MEAN = math.sqrt(math.pi / 2 / 6)
NOISE_PER_TYPICAL = 1.887 / math.sqrt(6)


class Statistics(NamedTuple):
    """They are in the units of the data, and ``(B,)`` but for ``origin`` and ``mean``.

    Only the first two have a gradient, because the automatic ``rho`` follows them.
    """

    deviation: Tensor  # of the values
    rms_difference: Tensor  # the RMS difference
    typical: Tensor  # the typical difference that is not zero
    noise: Tensor  # a rough level, from second differences
    outlier_ratio: Tensor  # the power of two by which outliers have raised the first two; mostly 1
    origin: Tensor  # with the next, the data's span
    reach: Tensor
    mean: Tensor  # of each channel, (B, C, 1, 1, 1)

    @property
    def span(self) -> Normalisation:
        return Normalisation(self.origin, self.reach)

    def contrast(self) -> Tensor:
        """About the deviation that the values would have without their outliers."""
        return self.deviation.detach() / self.outlier_ratio

    def gauge(self, pull: Tensor | None, per_contrast: float) -> Gauge:
        sizes = (self.noise, self.deviation.detach(), self.outlier_ratio)
        return Gauge(*sizes, self.origin, self.reach, pull, None, per_contrast)

    def roughness(self, y: Tensor, axes: int) -> Tensor:
        """Like ``noise``, but without outliers it scales exactly with ``y``, and has a gradient."""
        sizes = _differences(y, axes, order=2)
        mean = sizes.sum(1) / max(sizes.shape[1], 1)
        return torch.where(self.outlier_ratio > 1, self.noise, NOISE_PER_MEAN * mean)

    def rescaled_for_small_lam(self, size: Tensor, samples: Tensor, lam: Tensor) -> "Statistics":
        """For these samples, the statistics with every difference above ``size`` as an outlier.

        What is left of the data is then in proportion to ``lam (B,)``, and has that gradient.
        """
        growth = lam / torch.where(samples, lam.detach(), 1).clamp(min=torch.finfo(lam.dtype).tiny)
        ratio = power_of_two(self.rms_difference.detach() / size)
        return self._replace(
            deviation=torch.where(samples, growth * self.deviation.detach(), self.deviation),
            rms_difference=torch.where(
                samples, growth * self.rms_difference.detach(), self.rms_difference
            ),
            typical=torch.where(samples, size, self.typical),
            noise=torch.where(samples, size, self.noise),
            outlier_ratio=torch.where(samples, ratio, self.outlier_ratio),
        )


def statistics_of(y: Tensor, mask: Tensor | None, axes: int, centred: bool) -> Statistics:
    """``typical`` and ``noise`` leave out the values that the mask hides, where they can.

    With no ``axes``, the values themselves stand for the differences.
    """
    normalisation = Normalisation.around(y, centred)
    assert normalisation.offset is not None
    y = normalisation.enter(y)
    sizes = _differences(y, axes, order=1)
    count = max(axes, 1) * math.prod(y.shape[1:])
    rms_difference = root(total(sizes.square()) / count)
    mean = y.mean(SPACE, keepdim=True)
    deviation = root((y - mean).square().flatten(1).mean(1))

    y, sizes = y.detach(), sizes.detach()
    seen = y if mask is None else y.masked_fill(mask == 0, torch.nan)
    typical = typical_size(sizes if mask is None else _differences(seen, axes, order=1))
    clipped = torch.minimum(sizes, OUTLIER * per_sample(typical, sizes))
    outlier_ratio = rms_difference.detach() / (total(clipped.square()) / count).sqrt()

    second_differences = _differences(seen, axes, order=2)
    # Where most of them are zero the mean is the smaller, and among outliers the typical one.
    noise = torch.minimum(
        NOISE_PER_MEAN * second_differences.nanmean(1),
        NOISE_PER_TYPICAL * typical_size(second_differences),
    )
    return Statistics(
        deviation=normalisation.scale * deviation,
        rms_difference=normalisation.scale * rms_difference,
        typical=normalisation.scale * typical.nan_to_num(0),
        noise=normalisation.scale * noise.nan_to_num(0),
        outlier_ratio=torch.where(
            outlier_ratio > RULING, power_of_two(outlier_ratio.clamp(max=MOST_OUTLIER_RATIO)), 1
        ),
        origin=normalisation.offset,
        reach=normalisation.scale,
        mean=normalisation.leave(mean.detach()),
    )


def pooled_over(parts: Sequence[Statistics], sizes: Sequence[int]) -> Statistics:
    """The first part's, with the deviation and the RMS difference of them all, but for outliers."""
    shares = torch.tensor(sizes, dtype=torch.float64) / max(sum(sizes), 1)
    every = Statistics._make(torch.stack(x).double() for x in zip(*parts, strict=True))
    means = every.mean.flatten(2)
    between = (means - torch.tensordot(shares, means, 1)).square().mean(2)
    return parts[0]._replace(
        deviation=(shares @ ((every.deviation / every.outlier_ratio).square() + between)).sqrt(),
        rms_difference=(shares @ (every.rms_difference / every.outlier_ratio).square()).sqrt(),
    )


def typical_difference(y: Tensor, axes: int) -> Tensor:
    """`Statistics.typical` alone."""
    return typical_size(_differences(y.detach(), axes, order=1)).nan_to_num(0)


def typical_size(sizes: Tensor) -> Tensor:
    """About the geometric mean of the ``sizes (B, n)`` that are above zero, or NaN if none is."""
    octaves = torch.where(sizes > 0, sizes.log2().floor(), torch.nan)
    return (octaves.nanmean(1) + 0.5).exp2()


def _differences(y: Tensor, axes: int, order: int) -> Tensor:
    """The sizes of the differences along all axes, as ``(B, n)``."""
    parts = [y.diff(n=order, dim=axis).flatten(1) for axis in last_axes(axes)]
    return torch.cat(parts or [y.flatten(1)], 1).abs()
