"""How a signal was observed: with which weights, and with which gaps."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._ops import differentiated
from .._terms.fields import as_field
from .._terms.gaps import bridged
from .._terms.normalisation import Normalisation, normalise
from .layout import Layout
from .observation import checked_mask


class Weighted(NamedTuple):
    """A weighted fidelity on rows ``(B, n)``, in a frame."""

    y: Tensor  # bridged across the gaps
    data: Tensor  # with what the gaps hide, on which the gradient for their weights depends
    weights: Tensor  # of order one, and not all zero in any row
    scale: Tensor  # (B,): that of lam


class Gaps(NamedTuple):
    """Fields of the input's shape."""

    mask: Tensor
    hidden: Tensor | None  # the input with all that the mask hides, if the mask needs a gradient

    @staticmethod
    def of(layout: Layout, mask: Tensor) -> "Gaps":
        mask = checked_mask(mask, layout)
        return Gaps(mask, layout.field if differentiated(mask) else None)

    def bridge(self, y: Tensor) -> Tensor:
        return as_field(bridged(y.flatten(1), self.mask.flatten(1) > 0))

    def data(self, y: Tensor) -> Tensor:
        """The bridged ``y``, with the hidden values back in their places where they are finite."""
        if self.hidden is None:
            return y
        return torch.where((self.mask == 0) & self.hidden.isfinite(), self.hidden, y)

    def weighted(self, y: Tensor, normalisation: Normalisation) -> Weighted:
        mask = self.mask.flatten(1)
        # A row in which nothing was seen has been bridged by zeros, and stays there.
        weights, weight_scale = normalise(torch.where(mask.any(1, keepdim=True), mask, 1))
        return Weighted(
            y=normalisation.enter(y).flatten(1),
            data=normalisation.enter(self.data(y)).flatten(1),
            weights=weights,
            scale=normalisation.scale * weight_scale,
        )
