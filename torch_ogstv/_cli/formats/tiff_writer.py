"""Writing TIFF files, page by page."""

import json
from typing import IO, Any

import numpy as np
import tifffile

from ..picture import (
    ALPHA,
    BAND,
    FALSE_ALPHA,
    IPTC,
    NODATA,
    PREMULTIPLIED,
    PROFILE,
    RESOLUTION,
    TEXT,
    VALID,
    XMP,
    Array,
    Frame,
    Picture,
)
from .tiff_reader import BYTE_ORDER
from .tiff_tags import LOOKUP_TABLE, SHAPE, description_tag, table_tag, tags_for

HOLDS = (PROFILE, RESOLUTION, XMP, IPTC, TEXT, NODATA, VALID)

_LARGEST_CLASSIC = 2**32 - 2**25  # bytes of pixels, which leaves room for the tags
_PHOTOMETRIC = {"grey": "minisblack", "negative": "miniswhite", "cmyk": "separated", "rgb": "rgb"}
_EXTRAS = {
    ALPHA: "unassalpha",
    FALSE_ALPHA: "unassalpha",
    PREMULTIPLIED: "assocalpha",
    BAND: "unspecified",
}


def write(file: IO[bytes], picture: Picture) -> None:
    big = sum(frame.pixels.nbytes for frame in picture.frames) > _LARGEST_CLASSIC
    byte_order = picture.layout.get(BYTE_ORDER)
    with tifffile.TiffWriter(file, bigtiff=big, byteorder=byte_order, ome=False) as tiff:
        previous = None
        for frame in picture.frames:
            options = _options(frame, picture)
            tags = tags_for(frame) + options.pop("extratags", [])
            if frame is picture.frames[0] and (shape := _shape_description(picture)):
                tags.append(description_tag(shape))  # Readers show the first, which is the user's.
            # ImageJ reads a stack as one block, so pages with nothing of their own follow on.
            layout = (frame.pixels.shape, frame.pixels.dtype, repr(options))
            encoded = any(options.get(name) for name in ("compression", "tile", "bitspersample"))
            follows = layout == previous and not encoded and not tags_for(frame)
            tiff.write(_samples(frame), contiguous=follows, extratags=tags, **options)
            previous = layout
            if VALID in frame.metadata:
                tiff.write(frame.metadata[VALID], photometric="mask", subfiletype=4, metadata=None)
                previous = None


def _samples(frame: Frame) -> Array:
    if frame.pixels.shape[2] == 1:
        return frame.pixels[..., 0]
    return np.moveaxis(frame.pixels, -1, 0) if _is_planar(frame) else frame.pixels


def _is_planar(frame: Frame) -> bool:
    return frame.storage.get("planarconfig") == "separate"


def _options(frame: Frame, picture: Picture) -> dict[str, Any]:
    metadata = frame.metadata
    options = {
        "photometric": _PHOTOMETRIC[frame.model],
        "planarconfig": "contig" if frame.pixels.shape[2] > 1 else None,
        "extrasamples": [_EXTRAS[extra] for extra in frame.extras],
        "iccprofile": metadata.get(PROFILE),
        "software": False,
        "metadata": None,
    } | frame.storage
    if options.get("bitspersample") and options.pop("compression", None):
        options.pop("predictor", None)
        picture.note("not kept: the compression of packed samples")
    if RESOLUTION in metadata:
        across, down, unit = metadata[RESOLUTION]
        options |= {"resolution": (across, down), "resolutionunit": unit or "none"}
    table: Any = metadata.get(LOOKUP_TABLE, picture.frames[0].metadata.get(LOOKUP_TABLE))
    if options["photometric"] == "palette":
        options["colormap"] = table.value
    elif LOOKUP_TABLE in metadata and table.format:
        options["extratags"] = [table_tag(table.value)]
    return options


def _shape_description(picture: Picture) -> str | None:
    """As tifffile has it, to say that the pages are an array of several axes."""
    first = picture.frames[0]
    described = any(name.startswith(("the OME", "the ImageJ")) for name in first.metadata)
    if SHAPE not in first.metadata and (described or not picture.stack):
        return None
    if len(picture.frames) > 1 and not picture.stack:
        picture.note(f"not kept: {SHAPE}")
        return None
    description = dict(first.metadata[SHAPE].value) if SHAPE in first.metadata else {}
    description.pop("truncated", None)
    shape = [*picture.stack, *_samples(first).shape]
    if len(description.get("axes", "")) != len(shape):
        description.pop("axes", None)
    return json.dumps(description | {"shape": shape})
