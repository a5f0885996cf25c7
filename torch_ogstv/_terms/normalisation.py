"""Bringing each sample to order one, so that every floor and limit can be a constant."""

from typing import NamedTuple

import torch
from torch import Tensor

from .fields import SPACE, per_sample

WIDEST_EXPONENT = 120  # A scale and its inverse are both normal numbers in float32.
MOST_LAMS = 2.0**9  # in one scale
MOST_SCALES = 2.0**30  # in the largest value


class Normalisation(NamedTuple):
    """The origin and the scale in which a solver works: it sees ``(x − offset) / scale``.

    The solvers' steps commute with both, so gradients that ignore them are still right.
    """

    offset: Tensor | None  # (B, C, 1, 1, 1)
    scale: Tensor  # (B,)

    @staticmethod
    def around(y: Tensor, centred: bool = True) -> "Normalisation":
        """The *span* of a field: the scale is near its largest distance from the offset.

        If it is ``centred``, each channel's offset is the point of its range that is nearest to
        zero. That makes no value larger, and gives float32 back the digits that an offset took.
        """
        y = y.detach()
        low = y.amin(SPACE, keepdim=True)
        high = y.amax(SPACE, keepdim=True)
        origin = low.relu().minimum(high).nan_to_num(0, 0, 0) if centred else torch.zeros_like(low)
        reach = torch.maximum(high - origin, origin - low).amax((1, *SPACE))
        return Normalisation(origin, power_of_two(reach))

    def enter(self, x: Tensor) -> Tensor:
        moved = x if self.offset is None else x - self.offset
        return moved / per_sample(self.scale, x)

    def leave(self, x: Tensor) -> Tensor:
        scale = per_sample(self.scale, x)
        return x * scale if self.offset is None else torch.addcmul(self.offset, x, scale)


def scale_of(x: Tensor) -> Tensor:
    """For each sample, a power of two near its largest magnitude. Dividing by it is exact."""
    return power_of_two(_largest(x))


def normalise(x: Tensor) -> tuple[Tensor, Tensor]:
    """``x`` over its own scale, and that scale ``(B,)``."""
    scale = scale_of(x)
    return x / per_sample(scale, x), scale


def power_of_two(size: Tensor) -> Tensor:
    """The nearest one, or 1 for zero and NaN. Being piecewise constant, it needs no gradient."""
    exponent = size.log2().round().nan_to_num(nan=0, neginf=0)
    return exponent.clamp(-WIDEST_EXPONENT, WIDEST_EXPONENT).exp2()


def _largest(x: Tensor) -> Tensor:
    x = x.detach().flatten(1)
    return torch.maximum(x.amax(1), -x.amin(1))


def scale_for(reach: Tensor, lam: Tensor | None) -> Tensor:
    """From a span's. The floors must stay far below ``lam``, however high an outlier lies."""
    if lam is None:
        return power_of_two(reach)
    return power_of_two((MOST_LAMS * lam.detach()).clamp(reach / MOST_SCALES, reach))
