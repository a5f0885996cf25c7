"""PNG. Only libpng handles 16-bit colour, and only Pillow the chunks around the pixels."""

import io
import logging
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import imagecodecs
import numpy as np
from PIL import PngImagePlugin

from ..picture import (
    EXIF,
    PROFILE,
    RESOLUTION,
    TEXT,
    XMP,
    Frame,
    Native,
    Picture,
    Refusal,
    Resolution,
    check_size,
    without_grey_copies,
)
from . import exif
from .display import for_display
from .pillow import frame_of

NAME = "PNG"
HOLDS = (PROFILE, RESOLUTION, EXIF, XMP, TEXT)

_SIGNATURE_LENGTH = 8
_HEADER_LENGTH = 33
_DEPTH_AT = 24
_METRES_PER_INCH = 0.0254
_XMP_KEYWORD = "XML:com.adobe.xmp"
_EXIF_KEYWORD = "Raw profile type exif"

# These are part of the pixels, or are read as metadata that other formats share.
_UNDERSTOOD = (
    b"IHDR",
    b"PLTE",
    b"IDAT",
    b"tRNS",
    b"iCCP",
    b"pHYs",
    b"eXIf",
    b"tEXt",
    b"zTXt",
    b"iTXt",
)
_STILL_TRUE = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI", b"sCAL", b"pCAL", b"tIME")

logging.getLogger("imagecodecs").setLevel(logging.ERROR)  # libpng remarks on harmless things.


def read(path: Path) -> Picture:
    with PngImagePlugin.PngImageFile(path) as header:
        check_size(header.size)
        if header.n_frames > 1:
            raise Refusal("unsupported format: an animated PNG")
        data = path.read_bytes()
        pixels = imagecodecs.png_decode(data)
        if header.mode == "P":
            pixels = without_grey_copies(pixels)
        coloured = pixels.ndim == 3 and pixels.shape[2] > 2
        metadata = _read_chunks(data, header.info)
        picture = Picture([frame_of(pixels, "rgb" if coloured else "grey", header, metadata)])
        if header.mode == "P":
            picture.note("the palette becomes 8-bit")
        elif data[_DEPTH_AT] < 8:
            picture.note("packed grey becomes 8-bit")
    return picture


def write(file: IO[bytes], picture: Picture) -> None:
    (frame,) = picture.frames
    dtype = np.uint8 if frame.pixels.dtype == np.uint8 else np.uint16
    pixels = for_display(picture, NAME, alphas=1, dtype=dtype)
    if frame.model == "cmyk":
        top = np.iinfo(dtype).max
        inks = pixels[..., :3] / top
        colours = ((1 - inks) * (top - pixels[..., 3:4])).round().astype(dtype)
        pixels = np.concatenate([colours, pixels[..., 4:]], -1)
        picture.note("PNG cannot hold CMYK: converted to RGB without a colour profile")
    data = bytes(imagecodecs.png_encode(np.ascontiguousarray(pixels)))
    file.write(data[:_HEADER_LENGTH])
    for name, content in _chunks_for(frame):
        PngImagePlugin.putchunk(file, name, content)
    file.write(data[_HEADER_LENGTH:])


def _read_chunks(data: bytes, info: dict[Any, Any]) -> dict[str, Any]:
    """Opening the file read only those before the pixels into ``info``. This adds the others."""
    file = io.BytesIO(data)
    file.seek(_SIGNATURE_LENGTH)
    stream = PngImagePlugin.PngStream(file)
    metadata: dict[str, Any] = {}
    while (chunk := stream.read())[0] != b"IEND":
        name, start, length = chunk
        if name in (b"tEXt", b"zTXt", b"iTXt", b"eXIf"):
            stream.call(name, start, length)
        elif name not in _UNDERSTOOD:
            # A last letter in lower case marks a chunk that is safe to copy.
            kept = name in _STILL_TRUE or name[3:].islower()
            content = (name, data[start : start + length])
            metadata[f"the {name.decode()} chunk"] = Native(NAME if kept else None, content)
        file.seek(start + length + 4)  # past the checksum
    info.update({key: stream.im_info[key] for key in ("exif", "xmp") if key in stream.im_info})
    if profile := stream.im_text.pop(_EXIF_KEYWORD, None):  # ImageMagick's: a header, and then hex
        info.setdefault("exif", bytes.fromhex("".join(profile.split()[2:])))
    if "aspect" in info:
        metadata[RESOLUTION] = Resolution(info["aspect"][0], info["aspect"][1], unit=None)
    metadata[TEXT] = {key: text for key, text in stream.im_text.items() if key != _XMP_KEYWORD}
    return metadata


def _chunks_for(frame: Frame) -> Iterator[tuple[bytes, bytes]]:
    metadata = frame.metadata
    for value in metadata.values():
        if isinstance(value, Native) and value.format == NAME:
            yield value.value
    if PROFILE in metadata and frame.model != "cmyk":
        yield b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata[PROFILE])
    if EXIF in metadata:
        yield b"eXIf", metadata[EXIF].removeprefix(exif.PREFIX)
    if RESOLUTION in metadata:
        yield b"pHYs", _physical_size(metadata[RESOLUTION])
    texts = PngImagePlugin.PngInfo()
    for keyword, text in metadata.get(TEXT, {}).items():
        texts.add_text(keyword, text)
    if XMP in metadata:
        texts.add_itxt(_XMP_KEYWORD, metadata[XMP])
    for name, content, _ in texts.chunks:
        yield name, content


def _physical_size(resolution: Resolution) -> bytes:
    dpi = resolution.per_inch()
    if dpi is not None and 1 <= min(dpi) <= max(dpi) < 2**31 * _METRES_PER_INCH:
        return struct.pack(">IIB", *(round(x / _METRES_PER_INCH) for x in dpi), 1)
    sides = resolution.across, resolution.down
    return struct.pack(">IIB", *(round(1e6 * x / max(sides)) for x in sides), 0)
