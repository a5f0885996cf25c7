"""A stack's planes as volumes."""

from typing import NamedTuple

import numpy as np

from .picture import Frame, Picture, Refusal

_WIDEST_RATIO = 50  # between two sides of a voxel. Beyond it, they are in different units.


class Voxel(NamedTuple):
    """Its sides over the shortest, if the file states them."""

    sides: tuple[float, ...] | None

    @staticmethod
    def of(picture: Picture) -> "Voxel":
        sides = picture.spacing
        stated = sides and 0 < max(sides) < _WIDEST_RATIO * min(sides)
        return Voxel(tuple(side / min(sides) for side in sides) if stated else None)

    def axis_weights(self) -> tuple[float, ...] | None:
        """They turn differences into slopes."""
        if self.sides is None or max(self.sides) == 1:
            return None
        return tuple(1 / side for side in self.sides)

    def __str__(self) -> str:
        if self.sides is None:
            return "voxels taken as cubes"
        return "voxels of " + ":".join(f"{side:.3g}" for side in reversed(self.sides))


def volumes_of(picture: Picture) -> list[list[Frame]]:
    """One for each time and channel. Where no axis is named Z, the longest is the depth."""
    frames, stack = picture.frames, picture.stack or (len(picture.frames),)
    if len(frames) == 1:
        raise Refusal("this is one image, but --volume and a 3-D --psf are for a stack")
    if len({(frame.pixels.shape, frame.pixels.dtype) for frame in frames}) > 1:
        raise Refusal("the pages differ in size or type, so they are no volume")
    depth = picture.axes.index("Z") if "Z" in picture.axes else int(np.argmax(stack))
    numbers = np.moveaxis(np.arange(len(frames)).reshape(stack), depth, -1)
    return [[frames[i] for i in volume] for volume in numbers.reshape(-1, stack[depth])]
