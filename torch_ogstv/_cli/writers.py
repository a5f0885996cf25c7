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
    pixels = _for_display(
        picture, "PNG", 1, np.uint8 if picture.frames[0].dtype == np.uint8 else np.uint16
    )
    chunks = list(picture.native.get("png", []))
    if picture.model == "cmyk":
        pixels, picture.icc = (
            (1 - pixels[..., :3] / (top := np.iinfo(pixels.dtype).max)) * (top - pixels[..., 3:4]),
            None,
        )
        pixels = pixels.round().astype(np.min_scalar_type(top))
        picture.notes.append("PNG cannot hold CMYK: converted to RGB without a colour profile")
    if picture.icc:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.icc)))
    if picture.exif:
        chunks.append((b"eXIf", picture.exif.removeprefix(b"Exif\0\0")))
    if picture.dpi:
        chunks.append((b"pHYs", struct.pack(">IIB", *(round(x / 0.0254) for x in picture.dpi), 1)))
    # Only libpng writes 16-bit colour, and only Pillow writes these chunks. They follow the header.
    data = bytes(imagecodecs.png_encode(np.ascontiguousarray(pixels)))
    file.write(data[:33])
    for name, content in chunks:
        PngImagePlugin.putchunk(file, name, content)
    file.write(data[33:])


def _write_jpeg(file: IO[bytes], picture: Picture) -> None:
    pixels = _for_display(picture, "JPEG", 0, np.uint8)
    mode = {"rgb": "RGB", "cmyk": "CMYK"}.get(picture.model, "L")
    metadata = {"icc_profile": picture.icc, "exif": picture.exif, "dpi": picture.dpi}
    image = Image.frombytes(mode, (pixels.shape[1], pixels.shape[0]), pixels.tobytes())
    image.save(file, "JPEG", quality=95, subsampling=0, **{k: v for k, v in metadata.items() if v})


def _write_tiff(file: IO[bytes], picture: Picture) -> None:
    photometric = {"grey": "minisblack", "negative": "miniswhite", "cmyk": "separated"}.get(
        picture.model, "rgb"
    )
    extras = picture.frames[0].shape[2] - picture.colours
    options: dict[str, Any] = {"extrasamples": ["unassalpha"] * extras, "iccprofile": picture.icc}
    if picture.dpi:
        options |= {"resolution": picture.dpi, "resolutionunit": "inch"}
    options |= picture.native.get("tiff", {})
    with tifffile.TiffWriter(
        file, bigtiff=sum(x.nbytes for x in picture.frames) > 2**32 - 2**25
    ) as tiff:
        for array in [_one_array(picture)] if picture.stack else picture.frames:
            single = array.shape[-1] == 1
            layout = None if single else "contig"
            tiff.write(
                array[..., 0] if single else array,
                photometric=photometric,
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
    return array.reshape(
        *(picture.stack or ([len(array)] if len(array) > 1 else [])), *array.shape[1:]
    )


def _for_display(
    picture: Picture, name: str, alphas: int, dtype: type[np.unsignedinteger]
) -> Array:
    """The one frame as unsigned integers, black at zero, with at most ``alphas`` extra channels."""
    frame, top, colours = picture.frames[0], np.iinfo(dtype).max, picture.colours
    if frame.shape[2] > colours + alphas:
        frame = frame[..., : colours + alphas]
        picture.notes.append(f"{name} cannot hold the alpha or extra channels: dropped")
    if frame.dtype != dtype:
        low, high = 0.0, picture.white
        least, most = float(frame[..., :colours].min()), float(frame[..., :colours].max())
        # Noise carries floats a little outside [0, 1]. Anything further out has a range of its own.
        if (
            (frame.dtype.kind != "f" and frame.dtype != np.uint16)
            or least < -0.25 * high
            or most > 1.25 * high
        ):
            low, high = least, max(most, np.nextafter(least, np.inf))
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


WRITERS: dict[str, Callable[[IO[bytes], Picture], None]] = {
    ".png": _write_png,
    ".jpg": _write_jpeg,
    ".jpeg": _write_jpeg,
    ".tif": _write_tiff,
    ".tiff": _write_tiff,
    ".npy": _write_npy,
}
