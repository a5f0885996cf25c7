"""Writing TIFF files, page by page."""

import json
from typing import IO, Any

import tifffile

from ..picture import (
    ALPHA,
    BAND,
    IPTC,
    NODATA,
    PREMULTIPLIED,
    PROFILE,
    RESOLUTION,
    TEXT,
    VALID,
    XMP,
    Frame,
    Picture,
)
from .tiff_reader import BYTE_ORDER
from .tiff_tags import LOOKUP_TABLE, SHAPE, tags_for

HOLDS = (PROFILE, RESOLUTION, XMP, IPTC, TEXT, NODATA, VALID)

_LARGEST_CLASSIC = 2**32 - 2**25  # bytes of pixels, which leaves room for the tags
_PHOTOMETRIC = {"grey": "minisblack", "negative": "miniswhite", "cmyk": "separated", "rgb": "rgb"}
_EXTRAS = {ALPHA: "unassalpha", PREMULTIPLIED: "assocalpha", BAND: "unspecified"}


def write(file: IO[bytes], picture: Picture) -> None:
    big = sum(frame.pixels.nbytes for frame in picture.frames) > _LARGEST_CLASSIC
    byte_order = picture.layout.get(BYTE_ORDER)
    with tifffile.TiffWriter(file, bigtiff=big, byteorder=byte_order, ome=False) as tiff:
        previous = None
        for frame in picture.frames:
            options = _options(frame)
            tags = tags_for(frame)
            # ImageJ reads a stack as one block, so pages with nothing of their own follow on.
            layout = (frame.pixels.shape, frame.pixels.dtype, repr(options))
            follows = layout == previous and not tags and frame.bits is None
            tiff.write(
                frame.pixels[..., 0] if frame.pixels.shape[2] == 1 else frame.pixels,
                contiguous=follows,
                description=_shape_description(picture) if frame is picture.frames[0] else None,
                extratags=tags,
                **options,
            )
            previous = layout
            if VALID in frame.metadata:
                tiff.write(frame.metadata[VALID], photometric="mask", subfiletype=4, metadata=None)
                previous = None


def _options(frame: Frame) -> dict[str, Any]:
    metadata = frame.metadata
    options = {
        "photometric": _PHOTOMETRIC[frame.model],
        "planarconfig": "contig" if frame.pixels.shape[2] > 1 else None,
        "extrasamples": [_EXTRAS[extra] for extra in frame.extras],
        "bitspersample": frame.bits,
        "iccprofile": metadata.get(PROFILE),
        "software": False,
        "metadata": None,
    }
    if RESOLUTION in metadata:
        across, down, unit = metadata[RESOLUTION]
        options |= {"resolution": (across, down), "resolutionunit": unit or "none"}
    if LOOKUP_TABLE in metadata:
        options |= {"photometric": "palette", "colormap": metadata[LOOKUP_TABLE].value}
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
    channels = first.pixels.shape[2]
    shape = [*picture.stack, *first.pixels.shape[: 2 + (channels > 1)]]
    axes = description.pop("axes", "")
    axes = axes.replace("S", "") + "S" if "S" in axes else axes
    if len(axes) == len(shape):
        description["axes"] = axes
    return json.dumps(description | {"shape": shape})
