"""NumPy's ``.npy``."""

from pathlib import Path
from typing import IO

import numpy as np

from ..picture import PREMULTIPLIED, Frame, Picture, Refusal, check_size

NAME = ".npy"
HOLDS = ()

_CHANNEL_AXIS = "channel axis"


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
    check_size([n for i, n in enumerate(shape, -len(shape)) if i != axis])
    array = np.load(path, allow_pickle=False)
    array = array[..., None] if axis is None else np.moveaxis(array, axis, -1)
    model = "rgb" if array.shape[-1] > 2 else "grey"
    frames = [Frame(pixels, model) for pixels in array.reshape(-1, *array.shape[-3:])]
    return Picture(frames, stack=array.shape[:-3], layout={_CHANNEL_AXIS: axis})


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
    if len(shape) > 2 and shape[-1] <= 4:
        return -1
    if len(shape) > 2 and shape[-3] == 3:
        return -3
    return None
