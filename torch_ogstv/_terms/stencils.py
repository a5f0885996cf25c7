"""Linear maps that are sums of circular differences, as tables.

A field's channels are cut into equal *parts*, as `differences` has one for each axis.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .fields import add_up, last_axes


class Difference(NamedTuple):
    """``output[i] += factor·(source[i + step] − source[i])``, along an axis."""

    output: int
    source: int
    axis: int  # counted from the last
    step: int = 1
    factor: float = 1.0


class Stencil(NamedTuple):
    differences: tuple[Difference, ...]

    @property
    def outputs(self) -> int:
        return 1 + max(each.output for each in self.differences)

    @property
    def sources(self) -> int:
        return 1 + max(each.source for each in self.differences)

    def transposed(self) -> "Stencil":
        return Stencil(
            tuple(Difference(j, i, axis, -step, f) for i, j, axis, step, f in self.differences)
        )

    def apply(self, field: Tensor) -> Tensor:
        parts = field.chunk(self.sources, 1)
        terms: list[list[Tensor]] = [[] for _ in range(self.outputs)]
        for output, source, axis, step, factor in self.differences:
            change = parts[source].roll(-step, axis) - parts[source]
            terms[output].append(change if factor == 1 else factor * change)
        return torch.cat([add_up(each) for each in terms], 1)


def gradient(axes: int) -> Stencil:
    """``D``."""
    return Stencil(tuple(Difference(k, 0, axis) for k, axis in enumerate(last_axes(axes))))


# E, which `_terms.strain` describes.
STRAIN = Stencil(
    (
        Difference(0, 0, axis=-2, step=-1, factor=-1.0),
        Difference(1, 1, axis=-1, step=-1, factor=-1.0),
        Difference(2, 0, axis=-1, factor=math.sqrt(0.5)),
        Difference(2, 1, axis=-2, factor=math.sqrt(0.5)),
    )
)

# For images, by the names that the operator takes. A name with a T is that of the transpose.
STENCILS = {
    "D": gradient(2),
    "DT": gradient(2).transposed(),
    "E": STRAIN,
    "ET": STRAIN.transposed(),
}
