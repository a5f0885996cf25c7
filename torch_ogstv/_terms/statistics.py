"""Statistics of the data, measured so that neither an offset nor a few outliers rule them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .fields import SPACE, last_axes, per_sample, rms, total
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
    """Each is ``(B,)``, in the units of the data, and has no gradient."""

    deviation: Tensor  # of the values
    rms_difference: Tensor  # the RMS difference
    typical: Tensor  # the typical difference that is not zero
    noise: Tensor  # a rough level, from second differences
    outlier_ratio: Tensor  # the power of two by which outliers have raised the first two; mostly 1

    def contrast(self) -> Tensor:
        """About the deviation that the values would have without their outliers."""
        return self.deviation / self.outlier_ratio

    def outlier_limit(self) -> Tensor:
        """The size from which a difference is an outlier. It is infinite in an ordinary sample."""
        return torch.where(self.outlier_ratio > 1, OUTLIER * power_of_two(self.typical), math.inf)

    def rescaled_for_small_lam(self, size: Tensor, samples: Tensor) -> "Statistics":
        """For these samples, the statistics with every difference above ``size`` as an outlier."""
        return self._replace(
            typical=torch.where(samples, size, self.typical),
            noise=torch.where(samples, size, self.noise),
            outlier_ratio=torch.where(
                samples, power_of_two(self.rms_difference / size), self.outlier_ratio
            ),
        )


def statistics_of(y: Tensor, mask: Tensor | None, axes: int) -> Statistics:
    """``typical`` and ``noise`` leave out the values that the mask hides, where they can."""
    normalisation = Normalisation.around(y, None)
    y = normalisation.enter(y.detach())
    seen = y if mask is None else y.masked_fill(mask == 0, torch.nan)
    sizes = _differences(y, axes, order=1)
    typical = typical_size(sizes if mask is None else _differences(seen, axes, order=1))

    count = axes * math.prod(y.shape[1:])
    rms_difference = (total(sizes.square()) / count).sqrt()
    clipped = torch.minimum(sizes, OUTLIER * per_sample(typical, sizes))
    outlier_ratio = rms_difference / (total(clipped.square()) / count).sqrt()

    second_differences = _differences(seen, axes, order=2)
    # Where most of them are zero the mean is the smaller, and among outliers the typical one.
    noise = torch.minimum(
        NOISE_PER_MEAN * second_differences.nanmean(1),
        NOISE_PER_TYPICAL * typical_size(second_differences),
    )
    return Statistics(
        deviation=normalisation.scale * rms(y - y.mean(SPACE, keepdim=True)),
        rms_difference=normalisation.scale * rms_difference,
        typical=normalisation.scale * typical.nan_to_num(0),
        noise=normalisation.scale * noise.nan_to_num(0),
        outlier_ratio=torch.where(
            outlier_ratio > RULING, power_of_two(outlier_ratio.clamp(max=MOST_OUTLIER_RATIO)), 1
        ),
    )


def typical_difference(y: Tensor, axes: int) -> Tensor:
    """`Statistics.typical` alone, in a tenth of the operations."""
    return typical_size(_differences(y.detach(), axes, order=1)).nan_to_num(0)


def typical_size(sizes: Tensor) -> Tensor:
    """About the geometric mean of the ``sizes (B, n)`` that are above zero, or NaN if none is."""
    octaves = torch.where(sizes > 0, sizes.log2().floor(), torch.nan)
    return (octaves.nanmean(1) + 0.5).exp2()


def _differences(y: Tensor, axes: int, order: int) -> Tensor:
    """The sizes of the differences along all axes, as ``(B, n)``."""
    parts = [y.diff(n=order, dim=axis).flatten(1) for axis in last_axes(axes)]
    return torch.cat(parts, 1).abs()
