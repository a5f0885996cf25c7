"""Reading PNG, JPEG, TIFF and ``.npy`` files, which are told apart by their first bytes."""

import logging
import warnings
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from PIL import ExifTags, Image, JpegImagePlugin, PngImagePlugin

from .picture import Array, Picture, Refusal, check_size, upright

_TIFF_MODELS = {0: "negative", 1: "grey", 2: "rgb", 3: "rgb", 5: "cmyk"}
_TIFF_PALETTE, _TIFF_YCBCR = 3, 6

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
    icc, dpi = header.info.get("icc_profile"), header.info.get("dpi")
    return Picture([frame], model, icc=icc, exif=exif.tobytes() if exif else None, dpi=dpi)


def _read_png(path: Path) -> Picture:
    with PngImagePlugin.PngImageFile(path) as header, path.open("rb") as file:
        check_size(header.size)
        if header.n_frames > 1:
            raise Refusal("unsupported format: an animated PNG")
        data = file.read()
        pixels = imagecodecs.png_decode(data)  # Pillow would cut 16-bit colour to 8 bits.
        picture = _with_metadata(
            pixels, "rgb" if pixels.ndim == 3 and pixels.shape[2] > 2 else "grey", header
        )
        file.seek(8)
        stream, picture.native["png"] = PngImagePlugin.ChunkStream(file), []
        while (chunk := stream.read())[0] != b"IEND":
            name, start, length = chunk
            if name in (b"gAMA", b"cHRM", b"sRGB", b"cICP"):
                picture.native["png"].append((name, data[start : start + length]))
            file.seek(start + length + 4)
        if header.mode == "P" or data[24] < 8:
            picture.notes.append(
                f"{'the palette' if header.mode == 'P' else 'packed grey'} becomes 8-bit"
            )
    return picture


def _read_jpeg(path: Path) -> Picture:
    with JpegImagePlugin.JpegImageFile(path) as image:
        check_size(image.size)
        return _with_metadata(
            np.asarray(image), {"L": "grey", "RGB": "rgb", "CMYK": "cmyk"}[image.mode], image
        )


def _read_npy(path: Path) -> Picture:
    with path.open("rb") as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = header(file)
    if dtype.hasobject:
        raise Refusal("unsupported data type: Python objects, which would have to be unpickled")
    if len(shape) < 2:
        raise Refusal(f"unsupported shape {shape}: an image has at least two axes")
    channels_last = len(shape) > 2 and shape[-1] <= 4
    channels_first = len(shape) > 2 and not channels_last and shape[-3] == 3
    axis = -1 if channels_last else -3 if channels_first else None
    check_size([n for i, n in enumerate(shape, -len(shape)) if i != axis])
    array = np.load(path, allow_pickle=False)
    array = array[..., None] if axis is None else np.moveaxis(array, axis, -1)
    frames = list(array.reshape(-1, *array.shape[-3:]))
    return Picture(
        frames, "rgb" if array.shape[-1] > 2 else "grey", array.shape[:-3], native={"npy": axis}
    )


def _read_tiff(path: Path) -> Picture:
    # tifffile only logs a broken chain of pages, and carries on without them.
    logger, faults = logging.getLogger("tifffile"), []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            faults.append(record.getMessage())
        return False

    logger.addFilter(collect)
    try:
        with tifffile.TiffFile(path) as tiff:
            picture = _decode_tiff(tiff)
    finally:
        logger.removeFilter(collect)
    if faults:
        raise ValueError(faults[0])
    return picture


def _decode_tiff(tiff: Any) -> Picture:
    pages = [page for page in tiff.pages if not page.is_reduced]
    check_size([sum(page.imagewidth * page.imagelength * page.imagedepth for page in pages)])
    first = pages[0]
    parts = [tiff.series[0]] if len(tiff.series) == 1 else pages
    jpeg = first.photometric == _TIFF_YCBCR and first.compression == tifffile.COMPRESSION.JPEG
    model = "rgb" if jpeg else _TIFF_MODELS.get(first.photometric)
    if model is None or any(
        (p.photometric, p.dtype) != (first.photometric, first.dtype) for p in pages
    ):
        raise Refusal(
            "unsupported TIFF: its pages must all be grey, RGB, palette or CMYK, of one type"
        )
    for page in pages:
        if max(np.add(page.dataoffsets, page.databytecounts)) > tiff.filehandle.size:
            raise ValueError("the pixels run past the end of the file")

    picture = Picture([], model, icc=first.tags.valueof("InterColorProfile"))
    for part in parts:
        check_size([n for n, axis in zip(part.shape, part.axes, strict=True) if axis != "S"])
        array = part.asarray()
        array = (
            np.moveaxis(array, part.axes.index("S"), -1) if "S" in part.axes else array[..., None]
        )
        if first.photometric == _TIFF_PALETTE:
            colours = part.keyframe.colormap.T
            array = (colours >> 8 * (colours.max() > 255)).astype(np.uint8)[
                array[..., 0].astype(np.intp)
            ]
        elif 1 < first.bitspersample < 8:
            array = array * np.uint8(255 // (2**first.bitspersample - 1))
        orientation = first.tags.valueof("Orientation", 1)
        picture.frames += [upright(x, orientation) for x in array.reshape(-1, *array.shape[-3:])]
    if first.photometric == _TIFF_PALETTE or 1 < first.bitspersample < 8:
        picture.notes.append("the palette or packed grey becomes 8-bit")

    options = picture.native["tiff"] = {"extrasamples": first.extrasamples}
    if "XResolution" in first.tags:
        options |= {"resolution": first.resolution, "resolutionunit": first.resolutionunit}
        if first.resolutionunit != tifffile.RESUNIT.NONE:
            picture.dpi = first.get_resolution(tifffile.RESUNIT.INCH)
    if len(parts) == 1:
        picture.stack = array.shape[:-3]
        if tiff.is_imagej:  # Its description says which pages are channels, slices and times.
            options |= {"description": first.description, "metadata": None}
    return picture


_FORMATS = (
    ((b"\x89PNG",), "PNG", _read_png),
    ((b"\xff\xd8",), "JPEG", _read_jpeg),
    ((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "TIFF", _read_tiff),
    ((b"\x93NUMPY",), ".npy", _read_npy),
)
