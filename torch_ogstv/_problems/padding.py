"""Padding to a quick FFT size. Nothing ties it to the image, so the minimiser stays as it is."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._ops import tracing
from .._terms.fields import padded
from .._terms.penalty import Penalty

_LONGEST_UNPADDED = 64


class Padding(NamedTuple):
    extent: tuple[int, ...] | None  # of the latent image; None if it is circular
    widths: list[int] | None  # as ``pad`` takes them

    @staticmethod
    def of(latent: Tensor, circular: bool) -> "Padding":
        if circular:
            return Padding(None, None)
        # The tracer's sizes are tensors, which a bundle would take for operands.
        extent = tuple(int(n) if tracing() else n for n in latent.shape[2:])
        widths = [width for n in reversed(extent) for width in (0, _quick_size(n) - n)]
        needed = torch.compiler.is_compiling() or any(widths)
        return Padding(extent, widths if needed else None)

    def repeating(self, latent: Tensor) -> Tensor:
        return latent if self.widths is None else padded(latent, self.widths, "replicate")

    def with_zeros(self, latent: Tensor | None) -> Tensor | None:
        return latent if latent is None or self.widths is None else padded(latent, self.widths)

    def penalty(self, penalty: Penalty) -> Penalty:
        return penalty._replace(weight_map=self.with_zeros(penalty.weight_map), extent=self.extent)


def _quick_size(n: int) -> int:
    """Round up to a power of two times at most 16, so that no prime factor exceeds 13.

    Within an octave this is one formula in ``n``, which keeps compiled shapes dynamic.
    """
    if n <= _LONGEST_UNPADDED:
        return n
    granule = 8
    while n > 16 * granule:
        granule *= 2
    return (n + granule - 1) // granule * granule
