"""Reading PNG, JPEG, TIFF and ``.npy`` files, which are told apart by their first bytes."""

import io
import logging
import warnings
from collections.abc import Iterator
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import ExifTags, Image, JpegImagePlugin, PngImagePlugin

from .picture import Array, Picture, Refusal, check_size, upright
from .tiff import read_tiff

_PNG_SIGNATURE_LENGTH = 8
_PNG_DEPTH_AT = 24
_PNG_COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP")

logging.getLogger("imagecodecs").setLevel(logging.ERROR)  # libpng remarks on harmless things.


def read(path: Path) -> Picture:
    try:
        with path.open("rb") as file:
            start = file.read(8)
    except OSError as error:
        raise Refusal(f"cannot be read: {error.strerror}") from error
    for signatures, name, reader in _FORMATS:
        if start.startswith(signatures):
            try:
                with warnings.catch_warnings(action="ignore"):
                    return _as_numbers(reader(path))
            except (Refusal, MemoryError):
                raise
            except Exception as error:  # Each codec has errors of its own.
                raise Refusal(f"truncated or damaged {name} file: {error}") from error
    raise Refusal(
        "unsupported format: not a PNG, JPEG, TIFF or .npy file" if start else "the file is empty"
    )


def _as_numbers(picture: Picture) -> Picture:
    dtype = picture.frames[0].dtype
    if dtype.kind not in "buif" or dtype.itemsize > 8:
        raise Refusal(f"unsupported data type {dtype}")
    if dtype.kind == "b":
        picture.frames = [frame * np.uint8(255) for frame in picture.frames]
        picture.notes.append("1-bit pixels become 8-bit")
    picture.frames = [x.astype(x.dtype.newbyteorder("="), copy=False) for x in picture.frames]
    return picture


def _with_metadata(pixels: Array, model: str, header: Image.Image) -> Picture:
    exif = Image.Image.getexif(header)  # PNG's own method would decode the pixels again.
    frame = upright(np.atleast_3d(pixels), exif.pop(ExifTags.Base.Orientation, 1))
    return Picture(
        [frame],
        model,
        icc=header.info.get("icc_profile"),
        exif=exif.tobytes() if exif else None,
        dpi=header.info.get("dpi"),
    )


def _read_png(path: Path) -> Picture:
    with PngImagePlugin.PngImageFile(path) as header:
        check_size(header.size)
        if header.n_frames > 1:
            raise Refusal("unsupported format: an animated PNG")
        data = path.read_bytes()
        pixels = imagecodecs.png_decode(data)  # Pillow would cut 16-bit colour to 8 bits.
        coloured = pixels.ndim == 3 and pixels.shape[2] > 2
        picture = _with_metadata(pixels, "rgb" if coloured else "grey", header)
        picture.native["png"] = [x for x in _png_chunks(data) if x[0] in _PNG_COLOUR_CHUNKS]
        if header.mode == "P":
            picture.notes.append("the palette becomes 8-bit")
        elif data[_PNG_DEPTH_AT] < 8:
            picture.notes.append("packed grey becomes 8-bit")
    return picture


def _png_chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """The name and the content of each chunk."""
    file = io.BytesIO(data)
    file.seek(_PNG_SIGNATURE_LENGTH)
    stream = PngImagePlugin.ChunkStream(file)
    while True:
        name, start, length = stream.read()
        if name == b"IEND":
            return
        yield name, data[start : start + length]
        file.seek(start + length + 4)  # past the checksum


def _read_jpeg(path: Path) -> Picture:
    with JpegImagePlugin.JpegImageFile(path) as image:
        check_size(image.size)
        model = {"L": "grey", "RGB": "rgb", "CMYK": "cmyk"}[image.mode]
        return _with_metadata(np.asarray(image), model, image)


def _read_npy(path: Path) -> Picture:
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
    frames = list(array.reshape(-1, *array.shape[-3:]))
    model = "rgb" if array.shape[-1] > 2 else "grey"
    return Picture(frames, model, stack=array.shape[:-3], native={"npy": axis})


def _channel_axis(shape: tuple[int, ...]) -> int | None:
    if len(shape) > 2 and shape[-1] <= 4:
        return -1
    if len(shape) > 2 and shape[-3] == 3:
        return -3
    return None


_FORMATS = (
    ((b"\x89PNG",), "PNG", _read_png),
    ((b"\xff\xd8",), "JPEG", _read_jpeg),
    ((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "TIFF", read_tiff),
    ((b"\x93NUMPY",), ".npy", _read_npy),
)
