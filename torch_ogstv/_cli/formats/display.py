"""A frame as PNG and JPEG need it: unsigned integers, black at zero, and no more than one alpha."""

import numpy as np

from ..picture import BANDS, PREMULTIPLIED, Array, Frame, Picture

_TWELVE_BITS = 4095.0


def for_display(picture: Picture, name: str, alphas: int, dtype: type[np.unsignedinteger]) -> Array:
    (frame,) = picture.frames
    top = np.iinfo(dtype).max
    alpha_channels = [i for i, kind in enumerate(frame.extras, frame.colours) if kind not in BANDS]
    colours = _straight(frame)
    alpha = frame.pixels[..., alpha_channels[:alphas]]
    if alpha.shape[2] < len(frame.extras):
        picture.note(f"{name} cannot hold the alpha or extra channels: dropped")
    if frame.pixels.dtype != dtype or frame.top is not None:
        present = ~frame.without_data()[..., : frame.colours]
        low, high = _black_and_white(colours[present], frame)
        depth = frame.pixels.dtype if frame.top is None else f"{frame.top.bit_length()} bits"
        picture.note(
            f"{name} cannot hold {depth}: {low:g} to {high:g} is scaled to "
            f"{np.iinfo(dtype).bits} bits"
        )
        colours = np.where(present, (colours.astype(float) - low) / (high - low), 0)
        colours = (colours.clip(0, 1) * top).round()
        alpha = ((alpha / frame.white).clip(0, 1) * top).round()
    if frame.model == "negative":
        colours = top - colours
    return np.concatenate([colours, alpha], -1).astype(dtype, copy=False)


def _straight(frame: Frame) -> Array:
    """The colours, no longer premultiplied."""
    colours = frame.pixels[..., : frame.colours]
    if PREMULTIPLIED not in frame.extras:
        return colours
    opacity = frame.pixels[..., [frame.colours + frame.extras.index(PREMULTIPLIED)]] / frame.white
    straight = np.divide(colours, opacity, out=np.zeros(colours.shape), where=opacity > 0)
    return straight if colours.dtype.kind == "f" else straight.round().clip(0, frame.white)


def _black_and_white(values: Array, frame: Frame) -> tuple[float, float]:
    if frame.top is not None or values.size == 0:
        return 0.0, frame.white
    least = float(values.min())
    most = float(values.max())
    dtype = frame.pixels.dtype
    if dtype == np.uint16:  # A camera's 12 bits are often stored in 16, and would come out black.
        return 0.0, max(most, _TWELVE_BITS) if most <= 1.25 * _TWELVE_BITS else frame.white
    # Noise carries floats a little outside [0, 1]. Anything further out has a range of its own.
    if dtype.kind == "f" and least >= -0.25 and most <= 1.25:
        return 0.0, 1.0
    return least, max(most, np.nextafter(least, np.inf))
