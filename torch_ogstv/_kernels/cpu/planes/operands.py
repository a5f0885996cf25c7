"""The operands that the plane kernels share, as flat arrays. Absent ones are empty."""

from typing import NamedTuple

from ..jit import routine
from ..launch import Array
from ..rows import Rows
from .sheet import Sheet, deliver, fetch


class Images(NamedTuple):
    """The data, and the `Frame` in which the steps are taken."""

    y: Array
    offset: Array
    unit: Array


class Lam(NamedTuple):
    """A penalty's tensors, or their gradients. The profile's has a plane for each component."""

    strength: Array
    profile: Array
    weights: Array


class Run(NamedTuple):
    """A `Watch`, and the floor under the norms."""

    length: int
    watched: int
    tiny: float


class Results(NamedTuple):
    x: Array
    move: Array


@routine
def enter(rows: Rows, sheet: Sheet, images: Images, sample: int) -> None:
    for channel in range(sheet.channels):
        plane = sample * sheet.channels + channel
        scale = 1 / images.unit[sample]
        fetch(rows[channel], sheet, images.y, plane, _origin(images, plane), scale)


@routine
def leave(out: Array, sheet: Sheet, rows: Rows, images: Images, sample: int) -> None:
    for channel in range(sheet.channels):
        plane = sample * sheet.channels + channel
        deliver(out, plane, sheet, rows[channel], _origin(images, plane), images.unit[sample])


@routine
def _origin(images: Images, plane: int) -> float:
    return images.offset[plane] if len(images.offset) else 0.0
