"""BMP, WebP and PNM, which are read but not written."""

import re
from pathlib import Path

import numpy as np
from PIL import BmpImagePlugin, ImageFile, PpmImagePlugin, WebPImagePlugin

from ..picture import Frame, Picture, Refusal, check_size, without_grey_copies
from .pillow import frame_of

PNM_SIGNATURES = (b"P1", b"P2", b"P3", b"P4", b"P5", b"P6", b"Pf")


def read_bmp(path: Path) -> Picture:
    with BmpImagePlugin.BmpImageFile(path) as image:
        return _decoded(image)


def read_webp(path: Path) -> Picture:
    with WebPImagePlugin.WebPImageFile(path) as image:
        if image.n_frames > 1:
            raise Refusal("unsupported format: an animated WebP")
        return _decoded(image)


def read_pnm(path: Path) -> Picture:
    with PpmImagePlugin.PpmImageFile(path) as image:
        check_size(image.size)
        decoder, _, offset, arguments = image.tile[0]
        top = arguments[-1] if isinstance(arguments, tuple) and decoder != "raw" else None
        if top is None or image.mode not in ("L", "I", "RGB"):
            return _decoded(image)
        shape = (image.height, image.width, len(image.getbands()))

    # Pillow would scale the values, and cut deep colour to 8 bits.
    data = path.read_bytes()[offset:]
    dtype = np.dtype(">u2" if top > np.iinfo(np.uint8).max else "u1")
    if decoder == "ppm_plain":
        values = np.array(re.sub(rb"#.*", b"", data).split(), dtype)
    else:
        values = np.frombuffer(data, dtype, count=np.prod(shape))
    frame = Frame(values.reshape(shape), "rgb" if shape[2] > 1 else "grey")
    frame.top = top if top < frame.white else None
    return Picture([frame])


def _decoded(image: ImageFile.ImageFile) -> Picture:
    check_size(image.size)
    pixels = np.asarray(image.convert("RGB") if image.mode == "P" else image)
    if image.mode == "P":
        pixels = without_grey_copies(pixels)
    if image.mode == "I":  # It has 16 bits.
        pixels = pixels.astype(np.uint16)
    model = "rgb" if np.atleast_3d(pixels).shape[2] > 2 else "grey"
    picture = Picture([frame_of(pixels, model, image, {})])
    if image.mode == "P":
        picture.note("the palette becomes 8-bit")
    return picture
