"""An image file's contents, apart from its format."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

MAX_PIXELS = 500_000_000
SIDEWAYS = (5, 6, 7, 8)  # the EXIF orientations that exchange the axes

_FEWEST_TIES = 0.5  # among the neighbours in a plane of alpha

# What a channel after the colours may be. Only bands are restored.
ALPHA = "alpha"
PREMULTIPLIED = "premultiplied alpha"
BAND = "band"
FALSE_ALPHA = "band that is marked as alpha"  # as tifffile and GDAL mark any fourth, by default
BANDS = (BAND, FALSE_ALPHA)

# The metadata that several formats can hold, by the names that the user is told.
PROFILE = "the colour profile"
RESOLUTION = "the resolution"
EXIF = "EXIF"
XMP = "XMP"
IPTC = "IPTC"
TEXT = "text"  # a dictionary, with PNG's keywords
NODATA = "the nodata value"
VALID = "the mask of valid pixels"


class Refusal(Exception):
    """A fault in what the user gave, in one line."""


class Native(NamedTuple):
    """Metadata that only one format can hold or, if that is ``None``, none of those written."""

    format: str | None
    value: Any = None


class Resolution(NamedTuple):
    """Pixels to a unit."""

    across: float
    down: float
    unit: str | None = "inch"  # or "centimeter"; None if only the ratio is known

    def per_inch(self) -> tuple[float, float] | None:
        factor = {"inch": 1.0, "centimeter": 2.54}.get(self.unit or "")
        return None if factor is None else (factor * self.across, factor * self.down)


@dataclass
class Frame:
    """One page."""

    pixels: Array  # (H, W, C)
    model: str = "grey"  # or "rgb", "cmyk", or "negative" for grey whose zero is white
    extras: tuple[str, ...] = ()  # Channels beyond the colours and these are alpha.
    top: int | None = None  # white, if that is below the largest of the array's integers
    metadata: dict[str, Any] = field(default_factory=dict)
    storage: dict[str, Any] = field(default_factory=dict)  # how a TIFF held it, as tifffile says it

    def __post_init__(self) -> None:
        unnamed = self.pixels.shape[2] - self.colours - len(self.extras)
        self.extras = (*self.extras, *[ALPHA] * unnamed)

    @property
    def colours(self) -> int:
        return {"rgb": 3, "cmyk": 4}.get(self.model, 1)

    @property
    def restored(self) -> list[int]:
        """The channels that are."""
        bands = [i for i, extra in enumerate(self.extras, self.colours) if extra in BANDS]
        return [*range(self.colours), *bands]

    @property
    def white(self) -> float:
        dtype = self.pixels.dtype
        if dtype.kind == "f":
            return 1.0
        return float(np.iinfo(dtype).max if self.top is None else self.top)

    def without_data(self) -> Array:
        """Which values the file says are none, as ``(H, W, C)``."""
        marks = np.zeros(self.pixels.shape, bool)
        if NODATA in self.metadata:
            nodata = self.metadata[NODATA]
            marks |= np.isnan(self.pixels) if math.isnan(nodata) else self.pixels == nodata
        if VALID in self.metadata:
            marks |= ~self.metadata[VALID][..., None]
        return marks

    def turn_upright(self, orientation: int) -> None:
        """Apply an EXIF orientation to the pixels, and to all that goes with them."""
        self.pixels = _upright(self.pixels, orientation)
        metadata = self.metadata
        if VALID in metadata:
            metadata[VALID] = _upright(metadata[VALID], orientation)
        if RESOLUTION in metadata and orientation in SIDEWAYS:
            across, down, unit = metadata[RESOLUTION]
            metadata[RESOLUTION] = Resolution(down, across, unit)
        if XMP in metadata:
            metadata[XMP] = re.sub(rb"(tiff:Orientation(?:=.|>))\d", rb"\g<1>1", metadata[XMP])


@dataclass
class Picture:
    frames: list[Frame]
    stack: tuple[int, ...] = ()  # how the frames are arranged, if they are one array
    axes: str = ""  # the letters of those, if the file has any
    spacing: tuple[float, ...] = ()  # a voxel's depth, height and width, if the file states them
    layout: dict[str, Any] = field(default_factory=dict)  # for a writer of the same format
    notes: list[str] = field(default_factory=list)  # for the user

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def note_layout(self) -> None:
        """Say how the file was read, where it could have been read in another way."""
        first = self.frames[0]
        height, width, _ = first.pixels.shape
        count = len(first.restored)
        channels = f"{count} channel{'s' * (count > 1)}{' and alpha' * (ALPHA in first.extras)}"
        frames = f"{len(self.frames)} frames of " * (len(self.frames) > 1)
        self.note(f"read as {frames}{width}x{height} with {channels}")


def looks_like_alpha(plane: Array) -> bool:
    """For a channel that the file leaves in doubt. Alpha is mostly flat, and has no noise."""
    return bool(np.mean(plane[:, 1:] == plane[:, :-1]) >= _FEWEST_TIES) or plane.shape[1] == 1


def without_grey_copies(colours: Array) -> Array:
    """A palette's colours ``(..., 3 or 4)``, with one channel for three if they are all grey."""
    grey = (colours[..., 1:3] == colours[..., :1]).all()
    return colours[..., 2:] if grey else colours


def check_size(shape: Sequence[int]) -> None:
    """Refuse an image from its header, given its shape without the channels."""
    if math.prod(shape) > MAX_PIXELS:
        size = "x".join(map(str, shape))
        raise Refusal(f"too large: {size} is over the limit of {MAX_PIXELS // 10**6} megapixels")
    if math.prod(shape) == 0:
        raise Refusal("the image is empty")


def _upright(pixels: Array, orientation: int) -> Array:
    if orientation in SIDEWAYS:
        pixels = pixels.swapaxes(0, 1)
    if orientation in (3, 4, 7, 8):
        pixels = pixels[::-1]
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    return pixels
