"""Maps from an unconstrained parameter onto each argument's valid range, and back."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Range(NamedTuple):
    constrain: Callable[[Tensor], Tensor]
    release: Callable[[Tensor], Tensor]
    admits: Callable[[Tensor], Tensor]
    description: str


def _reflect(raw: Tensor) -> Tensor:
    """The absolute value, but with a slope at zero, so that a zero entry can be learned."""
    return torch.where(raw < 0, -raw, raw)


def _unit_sum(axes: int) -> Callable[[Tensor], Tensor]:
    def constrain(raw: Tensor) -> Tensor:
        taps = _reflect(raw) + 1e-20
        return taps / taps.sum(tuple(range(-axes, 0)), keepdim=True)

    return constrain


# On a logarithmic scale, one learning rate suits data in any units.
POSITIVE = Range(lambda raw: raw.clamp(-60, 30).exp(), torch.log, lambda x: x > 0, "positive")
FRACTION = Range(
    lambda raw: raw.clamp(max=14).sigmoid(),
    torch.logit,
    lambda x: (x > 0) & (x < 1),
    "between 0 and 1",
)
NON_NEGATIVE = Range(_reflect, torch.clone, lambda x: x >= 0, "non-negative")


def blur_kernels(axes: int) -> Range:
    def admits(psf: Tensor) -> Tensor:
        return (psf >= 0) & ((psf.sum(tuple(range(-axes, 0)), keepdim=True) - 1).abs() < 1e-3)

    return Range(_unit_sum(axes), torch.clone, admits, "non-negative with a sum of one")


def range_of(name: str, axes: int) -> Range:
    if name == "psf":
        return blur_kernels(axes)
    return {"nonconvexity": FRACTION, "group_weights": NON_NEGATIVE}.get(name, POSITIVE)
