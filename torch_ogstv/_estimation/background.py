"""Telling the part of a sample that has noise from a background that has none.

Padding, saturation and masked-out backgrounds are exactly flat. They say nothing about the noise
in the rest, unless the rest is nothing but the edges between flat regions: then it is clean.
"""

import torch
from torch import Tensor

from .._terms.fields import SPACE, padded, per_sample, total

_FLAT_RUN = 8  # equal samples in a signal
_FLAT_SIDE = 4  # of a square of equal pixels
_MOST_TIES = 0.5  # among neighbours in the rest, above which it is a drawing
_LEAST_INTERIOR = 0.25  # of the rest, that must lie away from the background
_LEAST_BACKGROUND = 0.75  # below which the rest is taken to be noisy in any case


def noisy_part(field: Tensor) -> Tensor:
    """The field, with NaN in the place of a background without noise, and of infinities."""
    sides = _sides(field)
    present = field.isfinite()
    background = _spread(_flat_windows(field, sides), sides)
    rest = present & ~background

    near_background = _spread(_any_in_windows(background, sides), sides)
    has_interior = total(rest & ~near_background) > _LEAST_INTERIOR * total(rest)
    ties = (field.diff() == 0) & rest[..., 1:]
    has_texture = total(ties) < _MOST_TIES * total(rest)
    is_most = total(background) < _LEAST_BACKGROUND * total(present)
    noisy = is_most | (has_interior & has_texture)
    return field.masked_fill(~present | (background & per_sample(noisy, field)), torch.nan)


def _sides(field: Tensor) -> list[int]:
    side = _FLAT_RUN if field.shape[2:4] == (1, 1) else _FLAT_SIDE
    return [min(side, n) for n in field.shape[2:]]


def _flat_windows(field: Tensor, sides: list[int]) -> Tensor:
    """For each window that fits, whether all its values are equal."""
    flat = torch.ones_like(field, dtype=torch.bool)
    for axis, side in zip(SPACE, sides, strict=True):
        count = field.shape[axis] - side + 1
        first = field.narrow(axis, 0, count)
        merged = flat.narrow(axis, 0, count)
        for shift in range(1, side):
            equal = field.narrow(axis, shift, count) == first
            merged = merged & flat.narrow(axis, shift, count) & equal
        field = first
        flat = merged
    return flat


def _any_in_windows(marks: Tensor, sides: list[int]) -> Tensor:
    for axis, side in zip(SPACE, sides, strict=True):
        count = marks.shape[axis] - side + 1
        merged = marks.narrow(axis, 0, count)
        for shift in range(1, side):
            merged = merged | marks.narrow(axis, shift, count)
        marks = merged
    return marks


def _spread(windows: Tensor, sides: list[int]) -> Tensor:
    """For each place, whether any marked window holds it."""
    widths = [side - 1 for side in reversed(sides) for _ in range(2)]
    return _any_in_windows(padded(windows, widths), sides)
