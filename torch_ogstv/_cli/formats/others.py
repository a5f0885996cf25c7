"""BMP, WebP and PNM, which are read but not written."""

import re
from pathlib import Path

import numpy as np
from PIL import BmpImagePlugin, ImageFile, PpmImagePlugin, WebPImagePlugin

from ..picture import Frame, Picture, Refusal, check_size
from .pillow import frame_of

PNM_SIGNATURES = (b"P1", b"P2", b"P3", b"P4", b"P5", b"P6", b"Pf")

_DEEPEST = 65535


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
        largest = arguments[-1] if isinstance(arguments, tuple) and decoder != "raw" else 255
        if image.mode != "RGB" or largest <= 255:
            return _decoded(image)
        shape = (image.height, image.width, 3)

    # Pillow would cut deeper colour to 8 bits.
    data = path.read_bytes()[offset:]
    if decoder == "ppm_plain":
        values = np.array(re.sub(rb"#.*", b"", data).split(), float)
    else:
        values = np.frombuffer(data, ">u2", count=np.prod(shape))
    pixels = np.rint(values.reshape(shape) * (_DEEPEST / largest)).astype(np.uint16)
    return Picture([Frame(pixels, "rgb")])


def _decoded(image: ImageFile.ImageFile) -> Picture:
    check_size(image.size)
    pixels = np.asarray(image.convert("RGB") if image.mode == "P" else image)
    if image.mode == "I":  # Pillow has scaled it to 16 bits.
        pixels = pixels.astype(np.uint16)
    picture = Picture([frame_of(pixels, "rgb" if pixels.ndim == 3 else "grey", image, {})])
    if image.mode == "P":
        picture.note("the palette becomes 8-bit")
    return picture
