"""Reading TIFF files."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from .picture import Array, Picture, Refusal, check_size, upright

_MODELS = {
    PHOTOMETRIC.MINISWHITE: "negative",
    PHOTOMETRIC.MINISBLACK: "grey",
    PHOTOMETRIC.RGB: "rgb",
    PHOTOMETRIC.PALETTE: "rgb",
    PHOTOMETRIC.SEPARATED: "cmyk",
}


def read_tiff(path: Path) -> Picture:
    # tifffile only logs a broken chain of pages, and carries on without them.
    logger = logging.getLogger("tifffile")
    faults = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            faults.append(record.getMessage())
        return False

    logger.addFilter(collect)
    try:
        with tifffile.TiffFile(path) as tiff:
            picture = _decode(tiff)
    finally:
        logger.removeFilter(collect)
    if faults:
        raise ValueError(faults[0])
    return picture


def _decode(tiff: Any) -> Picture:
    pages = [page for page in tiff.pages if not page.is_reduced]
    check_size([sum(page.imagewidth * page.imagelength * page.imagedepth for page in pages)])
    first = pages[0]
    picture = Picture([], _model(pages), icc=first.tags.valueof("InterColorProfile"))
    for page in pages:
        if max(np.add(page.dataoffsets, page.databytecounts)) > tiff.filehandle.size:
            raise ValueError("the pixels run past the end of the file")

    parts = [tiff.series[0]] if len(tiff.series) == 1 else pages
    orientation = first.tags.valueof("Orientation", 1)
    for part in parts:
        array = _pixels(part, first)
        picture.frames += [upright(x, orientation) for x in array.reshape(-1, *array.shape[-3:])]
    if first.photometric == PHOTOMETRIC.PALETTE or _packed(first):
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


def _model(pages: list[Any]) -> str:
    first = pages[0]
    model = _MODELS.get(first.photometric)
    if first.photometric == PHOTOMETRIC.YCBCR and first.compression == tifffile.COMPRESSION.JPEG:
        model = "rgb"  # The JPEG codec converts it.
    alike = all((x.photometric, x.dtype) == (first.photometric, first.dtype) for x in pages)
    if model is None or not alike:
        raise Refusal(
            "unsupported TIFF: its pages must all be grey, RGB, palette or CMYK, of one type"
        )
    return model


def _pixels(part: Any, first: Any) -> Array:
    """A page or a series, with its channels last."""
    check_size([n for n, axis in zip(part.shape, part.axes, strict=True) if axis != "S"])
    array = part.asarray()
    array = np.moveaxis(array, part.axes.index("S"), -1) if "S" in part.axes else array[..., None]
    if first.photometric == PHOTOMETRIC.PALETTE:
        colours = part.keyframe.colormap.T
        if colours.max() > 255:  # as the standard has it, though some writers use 8 bits
            colours = colours >> 8
        return colours.astype(np.uint8)[array[..., 0].astype(np.intp)]
    if _packed(first):
        return array * np.uint8(255 // (2**first.bitspersample - 1))
    return array


def _packed(page: Any) -> bool:
    return 1 < page.bitspersample < 8
