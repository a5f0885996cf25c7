"""Maps from an unconstrained parameter onto each argument's valid range, and back."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .._ops import differentiated, readable
from .._terms.fields import last_axes


class Range(ABC):
    description: str

    @abstractmethod
    def constrain(self, raw: Tensor) -> Tensor: ...

    @abstractmethod
    def admits(self, value: Tensor) -> Tensor: ...

    def release(self, value: Tensor) -> Tensor:
        """The inverse of `constrain`."""
        return value.clone()

    def raw_start(self, name: str, value: Tensor) -> Tensor:
        if readable(value) and not self.admits(value).all():
            raise ValueError(
                f"{name} is to be learned from {value}; pass a start that is {self.description}."
            )
        return self.release(value)


class _Positive(Range):
    """On a logarithmic scale, one learning rate suits data in any units."""

    description = "positive"

    def constrain(self, raw: Tensor) -> Tensor:
        # It is neither zero nor, when squared, infinite in float32. Unlike that of a clamp, this
        # limit's gradient is one launch.
        return torch.nn.functional.hardtanh(raw, -60, 30).exp()

    def admits(self, value: Tensor) -> Tensor:
        return value > 0

    def release(self, value: Tensor) -> Tensor:
        return value.log()


class _Fraction(Range):
    description = "between 0 and 1"

    def constrain(self, raw: Tensor) -> Tensor:
        return raw.clamp(max=14).sigmoid()  # Still below one in float32.

    def admits(self, value: Tensor) -> Tensor:
        return (value > 0) & (value < 1)

    def release(self, value: Tensor) -> Tensor:
        return value.logit()


class _NonNegative(Range):
    description = "non-negative"

    def constrain(self, raw: Tensor) -> Tensor:
        return _reflect(raw)

    def admits(self, value: Tensor) -> Tensor:
        return value >= 0


class _BlurKernel(Range):
    description = "non-negative with a sum of one"

    def __init__(self, axes: int) -> None:
        self.space = last_axes(axes)

    def constrain(self, raw: Tensor) -> Tensor:
        taps = _reflect(raw) + 1e-20  # The sum is never zero.
        return taps / taps.sum(self.space, keepdim=True)

    def admits(self, value: Tensor) -> Tensor:
        return (value >= 0) & ((value.sum(self.space, keepdim=True) - 1).abs() < 1e-3)


def _reflect(raw: Tensor) -> Tensor:
    """The absolute value, but with a slope at zero, so that a zero entry can be learned."""
    return torch.where(raw < 0, -raw, raw) if differentiated(raw) else raw.abs()


_RANGES = {
    "lam": _Positive(),
    "rho": _Positive(),
    "ratio": _Positive(),
    "smoothing": _Positive(),
    "axis_weights": _NonNegative(),
    "nonconvexity": _Fraction(),
    "group_weights": _NonNegative(),
}


def range_of(name: str, axes: int) -> Range:
    return _BlurKernel(axes) if name == "psf" else _RANGES[name]
