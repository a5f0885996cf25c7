"""Putting restored values back into frames, in the input's type or in another."""

from typing import Any

import numpy as np

from .formats.tiff_tags import LOOKUP_TABLE
from .picture import NODATA, PREMULTIPLIED, Array, Frame, Native, Picture, Refusal

_MOST_ROUNDING = 0.1  # as an RMS, over the mean light
_FAINTEST = 0.01  # levels, of a light that is more than the error of floats
_MOST_SAMPLES = 1_000_000
_OF_THE_TYPE = ("bitspersample", "photometric")  # in a frame's storage


class Types:
    """Chooses the type of a picture's result."""

    def __init__(self, picture: Picture, asked: str | None, holds_floats: bool) -> None:
        self.picture = picture
        self.dtype = asked  # None for each frame's own
        self.may_widen = holds_floats and asked is None

    def store(self, frame: Frame, values: Array, nodata: Array) -> None:
        """``values`` and ``nodata`` are those of the channels that are restored."""
        given = frame.pixels[..., frame.restored]
        integers = np.dtype(self.dtype or given.dtype).kind != "f"
        if integers and _rounding_undoes(values, given, nodata):
            self._widen()
        self._convert(frame)
        values = self._in_range(values, frame, nodata)
        if NODATA in frame.metadata:  # Nor may a value become nodata.
            nodata = nodata | (values == frame.metadata[NODATA])
        np.copyto(values, frame.pixels[..., frame.restored], where=nodata)
        frame.pixels = frame.pixels.copy()
        frame.pixels[..., frame.restored] = values

    def finish(self) -> None:
        """The frames of a stack share a type, though only a later one may have called for it."""
        for frame in self.picture.frames:
            self._convert(frame)

    def _widen(self) -> None:
        if self.may_widen:
            self.dtype = "float32"
            self.picture.note("written as float32, since rounding would undo the result")
        else:
            self.picture.note("rounding undoes much of the result; use .tif with --dtype float32")

    def _convert(self, frame: Frame) -> None:
        """It keeps the values, and drops what goes with the old type alone."""
        dtype = np.dtype(self.dtype or frame.pixels.dtype)
        if dtype == frame.pixels.dtype:
            return
        if NODATA in frame.metadata and not _can_hold(dtype, frame.metadata[NODATA]):
            raise Refusal(f"{dtype} cannot hold the nodata value; give another --dtype")
        pixels = frame.pixels
        if dtype.kind != "f":
            pixels = np.rint(np.nan_to_num(pixels.astype(float))).clip(*_limits(dtype))
        frame.pixels, frame.top = pixels.astype(dtype), None
        frame.storage = {k: v for k, v in frame.storage.items() if k not in _OF_THE_TYPE}
        if LOOKUP_TABLE in frame.metadata:
            frame.metadata[LOOKUP_TABLE] = Native(None)

    def _in_range(self, values: Array, frame: Frame, nodata: Array) -> Array:
        dtype = frame.pixels.dtype
        if dtype.kind == "f":
            return values.astype(dtype, copy=False)
        bottom, top = _limits(dtype)
        top = min(top, frame.white)
        values = np.rint(values.astype(np.result_type(values, dtype), copy=False))
        if self.dtype and (share := np.mean(((values < bottom) | (values > top)) & ~nodata)):
            self.picture.note(f"{100 * share:.2g}% of the values clipped to {dtype}")
        values = np.clip(values, bottom, top, out=values)
        if PREMULTIPLIED in frame.extras:
            alpha = frame.pixels[..., [frame.colours + frame.extras.index(PREMULTIPLIED)]]
            colours = values[..., : frame.colours]
            most = np.maximum(alpha, frame.pixels[..., : frame.colours])
            np.minimum(colours, most, out=colours)
        return np.nan_to_num(values, copy=False).astype(dtype)


def _rounding_undoes(values: Array, given: Array, nodata: Array) -> bool:
    """It does if the light above the darkest value is of only a few levels."""
    rows = slice(None, None, values.size // _MOST_SAMPLES + 1)
    present = ~nodata[rows]
    sample = values[rows][present].astype(float)
    if sample.size == 0:
        return False
    light = sample.mean() - np.nanmin(given[rows][present])
    error = np.sqrt(np.mean((np.rint(sample) - sample) ** 2))
    return bool(error > _MOST_ROUNDING * max(light, _FAINTEST))


def _limits(dtype: np.dtype[Any]) -> tuple[float, float]:
    """The largest integers round up as floats, and would overflow on the way back."""
    limits = np.iinfo(dtype)
    top = limits.max if limits.max < 2**53 else np.nextafter(limits.max, 0)
    return float(limits.min), float(top)


def _can_hold(dtype: np.dtype[Any], value: float) -> bool:
    with np.errstate(all="ignore"):
        return bool(np.array_equal(np.array(value).astype(dtype), value, equal_nan=True))
