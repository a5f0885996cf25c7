"""Bringing each sample to order one, so that every floor and limit can be a constant."""

import torch
from torch import Tensor

from .fields import per_sample

_WIDEST_EXPONENT = 120  # A unit and its inverse are both normal numbers in float32.


def unit_of(x: Tensor) -> Tensor:
    """For each sample, a power of two near its largest magnitude.

    Dividing by it is exact. It is piecewise constant in ``x``, so gradients that ignore it are
    still right.
    """
    x = x.detach().flatten(1)
    largest = torch.maximum(x.amax(1), -x.amin(1))
    exponent = largest.log2().round().clamp(-_WIDEST_EXPONENT, _WIDEST_EXPONENT)
    return torch.where(largest > 0, exponent.exp2(), 1)


def normalise(x: Tensor) -> tuple[Tensor, Tensor]:
    """``x`` in its own unit, and that unit ``(B,)``."""
    unit = unit_of(x)
    return x / per_sample(unit, x), unit
