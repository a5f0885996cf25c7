"""Bringing a blur to a gain of order one, and onto its solver's grid."""

from typing import NamedTuple

from torch import Tensor

from ..._terms.blur import gain_of, on_grid
from ..._terms.fields import SPACE, empty, per_sample
from ..._terms.normalisation import power_of_two


class PreparedBlur(NamedTuple):
    taps: Tensor  # over the gain, and `on_grid`
    gain: Tensor  # (B,): a power of two
    offset: Tensor  # with the next, the latent image's normalisation
    scale: Tensor
    force: Tensor  # the data's scale times the gain


def prepare_blur(
    psf: Tensor, like: Tensor, origin: Tensor, reach: Tensor, axes: int
) -> tuple[Tensor, ...]:
    """The `PreparedBlur` on the grid of ``like``, for data with this span."""
    gain = power_of_two(gain_of(psf))
    taps = on_grid(psf / per_sample(gain, psf), like, axes).contiguous()
    return taps, gain, origin / psf.sum(SPACE, keepdim=True), reach / gain, reach * gain


def empty_blur(psf: Tensor, like: Tensor, origin: Tensor, reach: Tensor) -> PreparedBlur:
    """Those results, for a kernel to fill."""
    taps = psf.new_empty(*psf.shape[:2], *like.shape[2:])
    return PreparedBlur(taps, *map(empty, (reach, origin, reach, reach)))
