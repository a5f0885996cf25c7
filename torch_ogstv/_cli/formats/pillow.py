"""The metadata that Pillow reads alike from every format."""

import math
from typing import Any

import numpy as np
from PIL import ExifTags, Image

from ..picture import EXIF, PROFILE, RESOLUTION, XMP, Array, Frame, Resolution


def frame_of(pixels: Array, model: str, header: Image.Image, more: dict[str, Any]) -> Frame:
    """An upright frame, with the header's metadata and ``more``."""
    exif = Image.Image.getexif(header)  # PNG's own method would decode the pixels again.
    orientation = exif.pop(ExifTags.Base.Orientation, 1)
    dpi = [float(x) for x in header.info.get("dpi", ())]
    found = {
        PROFILE: header.info.get("icc_profile"),
        EXIF: exif.tobytes() if exif else None,
        XMP: header.info.get("xmp"),
        RESOLUTION: Resolution(dpi[0], dpi[1]) if dpi and 0 < math.prod(dpi) < math.inf else None,
    }
    metadata = {name: value for name, value in (found | more).items() if value}
    frame = Frame(np.atleast_3d(pixels), model, metadata=metadata)
    frame.turn_upright(orientation)
    return frame
