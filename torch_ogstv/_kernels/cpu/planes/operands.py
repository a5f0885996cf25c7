"""The operands that the plane kernels share, as flat arrays. Absent ones are empty."""

from typing import NamedTuple

from ..jit import routine
from ..launch import Array
from ..rows import Rows
from .padded import PaddedPlane, deliver, fetch


class Images(NamedTuple):
    """The data, and the `Normalisation` in which the steps are taken."""

    y: Array
    offset: Array
    scale: Array


class Lam(NamedTuple):
    """A penalty's tensors, or their gradients. The weight map's has a plane for each component."""

    strength: Array
    weight_map: Array
    weights: Array


class Run(NamedTuple):
    """The count of steps, the window of a `Course`, and the floor under the norms."""

    length: int
    window: int
    tiny: float


class Results(NamedTuple):
    x: Array
    earlier: Array  # x, where the window begins


@routine
def enter(rows: Rows, padded: PaddedPlane, images: Images, sample: int) -> None:
    for channel in range(padded.channels):
        plane = sample * padded.channels + channel
        scale = 1 / images.scale[sample]
        fetch(rows[channel], padded, images.y, plane, _origin(images, plane), scale)


@routine
def leave(out: Array, padded: PaddedPlane, rows: Rows, images: Images, sample: int) -> None:
    for channel in range(padded.channels):
        plane = sample * padded.channels + channel
        deliver(out, plane, padded, rows[channel], _origin(images, plane), images.scale[sample])


@routine
def _origin(images: Images, plane: int) -> float:
    return images.offset[plane] if len(images.offset) else 0.0
