"""The metadata that Pillow reads alike from every format."""

import math
import re
import struct
from typing import Any

import numpy as np
from PIL import Image

from ..picture import EXIF, PROFILE, RESOLUTION, XMP, Array, Frame, Native, Resolution
from . import exif


def frame_of(pixels: Array, model: str, header: Image.Image, more: dict[str, Any]) -> Frame:
    """An upright frame, with the header's metadata and ``more``."""
    dpi = [float(x) for x in header.info.get("dpi", ())]
    found: dict[str, Any] = {
        PROFILE: header.info.get("icc_profile"),
        XMP: header.info.get("xmp"),
        RESOLUTION: Resolution(dpi[0], dpi[1]) if dpi and 0 < math.prod(dpi) < math.inf else None,
    }
    in_xmp = re.search(rb"tiff:Orientation(?:=.|>)(\d)", found[XMP] or b"")
    orientation = int(in_xmp[1]) if in_xmp else 1
    tags: set[int] = set()
    if header.info.get("exif"):
        try:
            found[EXIF], tags, stated, had_thumbnail = exif.read(header.info["exif"])
            orientation = stated or orientation
            found["the thumbnail"] = Native(None) if had_thumbnail else None
        except struct.error:
            found["the damaged EXIF"] = Native(None)
    if header.format == "JPEG" and header.info.get("jfif_unit") not in (1, 2):
        found[RESOLUTION] = (
            found[RESOLUTION] if exif.RESOLUTION in tags else None
        )  # or it is made up
    metadata = {name: value for name, value in (found | more).items() if value}
    frame = Frame(np.atleast_3d(pixels), model, metadata=metadata)
    frame.turn_upright(orientation)
    return frame
