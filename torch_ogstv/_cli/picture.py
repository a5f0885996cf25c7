"""An image file's contents, apart from its format."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

MAX_PIXELS = 500_000_000


class Refusal(Exception):
    """A fault in what the user gave, in one line."""


@dataclass
class Picture:
    """Upright frames ``(H, W, C)``, whose channels after the first ``colours`` pass through."""

    frames: list[Array]
    model: str = "grey"  # or "rgb", "cmyk", or "negative" for grey whose zero is white
    stack: tuple[int, ...] = ()  # how the frames are arranged, if they are one array
    icc: bytes | None = None
    exif: bytes | None = None
    dpi: tuple[float, float] | None = None
    native: dict[str, Any] = field(default_factory=dict)  # what only the same format can keep
    notes: list[str] = field(default_factory=list)  # for the user

    @property
    def colours(self) -> int:
        return {"rgb": 3, "cmyk": 4}.get(self.model, 1)

    @property
    def white(self) -> float:
        """The top of the range. Sixteen bits that never use their top four hold 12-bit data."""
        dtype = self.frames[0].dtype
        if dtype.kind == "f":
            return 1.0
        if dtype == np.uint16 and all(x[..., : self.colours].max() < 4096 for x in self.frames):
            return 4095.0
        return float(np.iinfo(dtype).max)


def check_size(shape: Sequence[int]) -> None:
    """Refuse an image from its header, given its shape without the channels."""
    if math.prod(shape) > MAX_PIXELS:
        size = "x".join(map(str, shape))
        raise Refusal(f"too large: {size} is over the limit of {MAX_PIXELS // 10**6} megapixels")
    if math.prod(shape) == 0:
        raise Refusal("the image is empty")


def upright(frame: Array, orientation: int) -> Array:
    """Apply an EXIF orientation."""
    if orientation in (5, 6, 7, 8):
        frame = frame.swapaxes(0, 1)
    if orientation in (3, 4, 7, 8):
        frame = frame[::-1]
    if orientation in (2, 3, 6, 7):
        frame = frame[:, ::-1]
    return frame
