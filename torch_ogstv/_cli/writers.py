"""Writing a picture in the format of a file's extension, with a note of whatever is lost."""

import os
import struct
import uuid
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import imagecodecs
import numpy as np
import tifffile
from PIL import Image, PngImagePlugin

from .picture import Array, Picture, Refusal

_PNG_HEADER_LENGTH = 33
_METRES_PER_INCH = 0.0254
_LARGEST_CLASSIC_TIFF = 2**32 - 2**25  # bytes of pixels, which leaves room for the tags
_PHOTOMETRIC = {"grey": "minisblack", "negative": "miniswhite", "cmyk": "separated", "rgb": "rgb"}


def check_format(path: Path, picture: Picture | None = None) -> None:
    """Refuse before the work, rather than after it."""
    writer = WRITERS.get(path.suffix.lower())
    if writer is None:
        raise Refusal(f"unsupported output format {path.suffix!r}; use .png, .jpg, .tif or .npy")
    if picture is not None and len(picture.frames) > 1:
        if writer in (_write_png, _write_jpeg):
            raise Refusal(
                f"{path.suffix} cannot hold a stack of {len(picture.frames)} images; use .tif"
            )
        if writer is _write_npy and len({frame.shape for frame in picture.frames}) > 1:
            raise Refusal(".npy cannot hold pages of different sizes; use .tif")


def write(path: Path, picture: Picture) -> None:
    """Write under another name and then rename, so that ``path`` is never half-written."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("xb") as file:
            WRITERS[path.suffix.lower()](file, picture)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except (OSError, ValueError, RuntimeError) as error:
        raise Refusal(
            f"cannot write {path}: {getattr(error, 'strerror', None) or error}"
        ) from error
    finally:
        if partial.exists():
            partial.unlink()


def _write_png(file: IO[bytes], picture: Picture) -> None:
    dtype = np.uint8 if picture.frames[0].dtype == np.uint8 else np.uint16
    pixels = _for_display(picture, "PNG", alphas=1, dtype=dtype)
    chunks = list(picture.native.get("png", []))
    if picture.model == "cmyk":
        top = np.iinfo(dtype).max
        inks = pixels[..., :3] / top
        pixels = ((1 - inks) * (top - pixels[..., 3:4])).round().astype(dtype)
        picture.icc = None
        picture.notes.append("PNG cannot hold CMYK: converted to RGB without a colour profile")
    if picture.icc:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.icc)))
    if picture.exif:
        chunks.append((b"eXIf", picture.exif.removeprefix(b"Exif\0\0")))
    if picture.dpi:
        per_metre = [round(x / _METRES_PER_INCH) for x in picture.dpi]
        chunks.append((b"pHYs", struct.pack(">IIB", *per_metre, 1)))
    # Only libpng writes 16-bit colour, and only Pillow writes these chunks. They follow the header.
    data = bytes(imagecodecs.png_encode(np.ascontiguousarray(pixels)))
    file.write(data[:_PNG_HEADER_LENGTH])
    for name, content in chunks:
        PngImagePlugin.putchunk(file, name, content)
    file.write(data[_PNG_HEADER_LENGTH:])


def _write_jpeg(file: IO[bytes], picture: Picture) -> None:
    pixels = _for_display(picture, "JPEG", alphas=0, dtype=np.uint8)
    mode = {"rgb": "RGB", "cmyk": "CMYK"}.get(picture.model, "L")
    metadata = {"icc_profile": picture.icc, "exif": picture.exif, "dpi": picture.dpi}
    image = Image.frombytes(mode, (pixels.shape[1], pixels.shape[0]), pixels.tobytes())
    image.save(file, "JPEG", quality=95, subsampling=0, **{k: v for k, v in metadata.items() if v})


def _write_tiff(file: IO[bytes], picture: Picture) -> None:
    extras = picture.frames[0].shape[2] - picture.colours
    options: dict[str, Any] = {"extrasamples": ["unassalpha"] * extras, "iccprofile": picture.icc}
    if picture.dpi:
        options |= {"resolution": picture.dpi, "resolutionunit": "inch"}
    options |= picture.native.get("tiff", {})
    big = sum(x.nbytes for x in picture.frames) > _LARGEST_CLASSIC_TIFF
    with tifffile.TiffWriter(file, bigtiff=big) as tiff:
        for array in [_one_array(picture)] if picture.stack else picture.frames:
            single = array.shape[-1] == 1
            layout = None if single else "contig"
            tiff.write(
                array[..., 0] if single else array,
                photometric=_PHOTOMETRIC[picture.model],
                planarconfig=layout,
                **options,
            )


def _write_npy(file: IO[bytes], picture: Picture) -> None:
    array = _one_array(picture)
    axis = picture.native.get("npy", -1 if array.shape[-1] > 1 else None)
    np.save(
        file, array[..., 0] if axis is None else np.moveaxis(array, -1, axis), allow_pickle=False
    )
    if picture.icc:
        picture.notes.append(".npy cannot hold the colour profile")


def _one_array(picture: Picture) -> Array:
    array = np.stack(picture.frames)
    if picture.stack:
        return array.reshape(*picture.stack, *array.shape[1:])
    return array if len(array) > 1 else array[0]


def _for_display(
    picture: Picture, name: str, alphas: int, dtype: type[np.unsignedinteger]
) -> Array:
    """The one frame as unsigned integers, black at zero, with at most ``alphas`` extra channels."""
    frame = picture.frames[0]
    top = np.iinfo(dtype).max
    colours = picture.colours
    if frame.shape[2] > colours + alphas:
        frame = frame[..., : colours + alphas]
        picture.notes.append(f"{name} cannot hold the alpha or extra channels: dropped")
    if frame.dtype != dtype:
        low, high = _black_and_white(frame[..., :colours], picture.white)
        picture.notes.append(
            f"{name} cannot hold {frame.dtype}: {low:g} to {high:g} is scaled to "
            f"{np.iinfo(dtype).bits} bits"
        )
        opaque = 1 if frame.dtype.kind == "f" else np.iinfo(frame.dtype).max
        scaled = [
            (frame[..., :colours].astype(float) - low) / (high - low),
            frame[..., colours:] / opaque,
        ]
        frame = (np.concatenate(scaled, -1).clip(0, 1) * top).round().astype(dtype)
    if picture.model == "negative":
        frame = np.concatenate([top - frame[..., :1], frame[..., 1:]], -1)
    return frame


def _black_and_white(values: Array, white: float) -> tuple[float, float]:
    least = float(values.min())
    most = float(values.max())
    # Noise carries floats a little outside [0, 1]. Anything further out has a range of its own.
    has_white = values.dtype.kind == "f" or values.dtype == np.uint16
    if has_white and least >= -0.25 * white and most <= 1.25 * white:
        return 0.0, white
    return least, max(most, np.nextafter(least, np.inf))


WRITERS: dict[str, Callable[[IO[bytes], Picture], None]] = {
    ".png": _write_png,
    ".jpg": _write_jpeg,
    ".jpeg": _write_jpeg,
    ".tif": _write_tiff,
    ".tiff": _write_tiff,
    ".npy": _write_npy,
}
