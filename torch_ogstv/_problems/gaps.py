"""How a signal was observed: with which weights, and with which gaps."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._ops import differentiated
from .._terms.gaps import bridged
from .._terms.normalisation import Normalisation, normalise, scale_for
from .layout import Layout
from .observation import checked_mask


class Weighted(NamedTuple):
    """A weighted fidelity on normalised rows ``(B, n)``, in which imaginary parts follow real."""

    normalisation: Normalisation
    y: Tensor  # bridged across the gaps
    data: Tensor  # with what the gaps hide, on which the gradient for their weights depends
    weights: Tensor  # of order one, and not all zero in any row
    scale: Tensor  # (B,): that of lam


class Gaps(NamedTuple):
    """Fields of the input's shape."""

    mask: Tensor
    hidden: Tensor | None  # the input with all that the mask hides, if the mask needs a gradient

    def data(self, y: Tensor) -> Tensor:
        """The bridged ``y``, with the hidden values back in their places where they are finite."""
        if self.hidden is None:
            return y
        return torch.where((self.mask == 0) & self.hidden.isfinite(), self.hidden, y)

    def weighted(self, y: Tensor, lam: Tensor | None = None) -> Weighted:
        origin, reach = Normalisation.around(y)
        normalisation = Normalisation(origin, scale_for(reach, lam))
        mask = self.mask
        # A row in which nothing was seen has been bridged by zeros, and stays there.
        weights, weight_scale = normalise(
            torch.where(mask.any(-1, keepdim=True), mask, 1).flatten(1)
        )
        return Weighted(
            normalisation,
            y=normalisation.enter(y).flatten(1),
            data=normalisation.enter(self.data(y)).flatten(1),
            weights=weights,
            scale=normalisation.scale * weight_scale,
        )


def observe_signal(layout: Layout, mask: Tensor | None) -> tuple[Tensor, Gaps | None]:
    """The input, with a straight line across each gap, and the gaps."""
    y = layout.field
    if mask is None:
        return y, None
    mask = checked_mask(mask, layout)
    gaps = Gaps(mask, y if differentiated(mask) else None)
    if y.numel() == 0:
        return y, gaps
    seen = (mask > 0).expand_as(y)
    return bridged(y.flatten(0, -2), seen.flatten(0, -2)).view(y.shape), gaps
