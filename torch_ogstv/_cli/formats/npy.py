"""NumPy's ``.npy``."""

import math
from pathlib import Path
from typing import IO

import numpy as np

from ..picture import (
    ALPHA,
    BAND,
    PREMULTIPLIED,
    Array,
    Frame,
    Picture,
    Refusal,
    check_size,
    looks_like_alpha,
)

NAME = ".npy"
HOLDS = ()

_CHANNEL_AXIS = "channel axis"
_MOST_COLOURS = 4  # with alpha


def read(path: Path) -> Picture:
    with path.open("rb") as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = header(file)
    if dtype.hasobject:
        raise Refusal("unsupported data type: Python objects, which would have to be unpickled")
    if len(shape) < 2:
        raise Refusal(f"unsupported shape {shape}: an image has at least two axes")
    axis = _channel_axis(shape)
    check_size([n for i, n in enumerate(shape, -len(shape)) if i != axis or n > _MOST_COLOURS])
    array = np.load(path, allow_pickle=False)
    array = array[..., None] if axis is None else np.moveaxis(array, axis, -1)
    frames = [_frame(pixels) for pixels in array.reshape(-1, *array.shape[-3:])]
    picture = Picture(frames, stack=array.shape[:-3], layout={_CHANNEL_AXIS: axis})
    if len(shape) > 2:
        picture.note_layout()
    return picture


def _frame(pixels: Array) -> Frame:
    channels = pixels.shape[2]
    frame = Frame(pixels, "rgb" if channels in (3, 4) else "grey")
    alpha = channels in (2, 4) and looks_like_alpha(pixels[..., -1])
    frame.extras = (ALPHA if alpha else BAND,) * len(frame.extras)
    return frame


def check(picture: Picture) -> None:
    if len({(frame.pixels.shape, frame.pixels.dtype) for frame in picture.frames}) > 1:
        raise Refusal(".npy cannot hold pages of different sizes or types; use .tif")


def write(file: IO[bytes], picture: Picture) -> None:
    array = np.stack([frame.pixels for frame in picture.frames])
    stack = picture.stack or array.shape[: len(array) > 1]
    array = array.reshape(*stack, *array.shape[1:])
    axis = picture.layout.get(_CHANNEL_AXIS, -1 if array.shape[-1] > 1 else None)
    array = array[..., 0] if axis is None else np.moveaxis(array, -1, axis)
    np.save(file, array, allow_pickle=False)
    for frame in picture.frames:
        if frame.model == "negative":
            picture.note("zero is white, which .npy cannot say")
        if PREMULTIPLIED in frame.extras:
            picture.note("the colours are premultiplied by alpha, which .npy cannot say")


def _channel_axis(shape: tuple[int, ...]) -> int | None:
    """Of three long axes, the two that are more alike are taken for the height and the width."""
    if len(shape) == 2:
        return None
    first, middle, last = shape[-3:]
    if last <= _MOST_COLOURS:
        return -1
    if first == 3:
        return -3
    if 0 < last < min(first, middle) and abs(math.log(first / middle)) < math.log(middle / last):
        return -1
    return None
