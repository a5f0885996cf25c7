"""JPEG."""

import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from PIL import Image, JpegImagePlugin

from ..picture import (
    EXIF,
    IPTC,
    PROFILE,
    RESOLUTION,
    TEXT,
    XMP,
    Frame,
    Native,
    Picture,
    Refusal,
    check_size,
)
from .display import for_display
from .pillow import frame_of

NAME = "JPEG"
HOLDS = (PROFILE, RESOLUTION, EXIF, XMP, IPTC, TEXT)

_LONGEST_SIDE = 65_500
_LARGEST_SEGMENT = 65_000  # bytes, which leaves room for its own header
_LARGEST_DPI = 65_535
_IPTC_RESOURCE = 0x0404

# The segments that describe the encoding, or that are read as metadata.
_UNDERSTOOD = (
    b"JFIF",
    b"Exif",
    b"ICC_PROFILE",
    b"Adobe",
    b"Photoshop",
    b"http://ns.adobe.com/xap/",
)


_MARKER = re.compile(rb"\xff([^\0\xd0-\xd8\xff])")
_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_END = 0xD9
_FURTHER = "the further pictures in the file"
_TRAILER = "the video or other data after the picture"
_INDEX = "XMP, which points to what follows the picture"


def read(path: Path) -> Picture:
    data = path.read_bytes()
    markers = list(_markers(data))
    for code, end in markers:
        if code in _FRAMES and (bits := data[end + 2]) != 8:
            raise Refusal(f"unsupported JPEG: its samples have {bits} bits; convert it to TIFF")
    with JpegImagePlugin.JpegImageFile(path) as image:
        check_size(image.size)
        resources = dict(image.info.get("photoshop", {}))
        metadata: dict[str, Any] = {IPTC: resources.pop(_IPTC_RESOURCE, None)}
        if resources:
            metadata["Photoshop's settings"] = Native(None)
        comments = [text for name, text in image.applist if name == "COM"]
        if comments:
            metadata[TEXT] = {"Comment": b"\n".join(comments).decode(errors="replace").rstrip("\0")}
        for name, content in image.applist:
            if content.startswith(b"MPF"):
                metadata[_FURTHER] = Native(None)
            elif name != "COM" and not content.startswith(_UNDERSTOOD):
                metadata[f"the {name} segment"] = Native(None)
        model = {"L": "grey", "RGB": "rgb", "CMYK": "cmyk"}[image.mode]
        frame = frame_of(np.asarray(image), model, image, metadata)
    code, end = markers[-1]
    if code == _END and data[end:].strip(b"\0\xff"):
        _add_trailer(frame, data[end:])
    return Picture([frame])


def _markers(data: bytes) -> Iterator[tuple[int, int]]:
    """Those of the first picture: each one's code, and where its segment begins."""
    at = 0
    while marker := _MARKER.search(data, at):
        yield marker[1][0], marker.end()
        if marker[1][0] == _END:
            return
        at = marker.end() + int.from_bytes(data[marker.end() : marker.end() + 2])


def _add_trailer(frame: Frame, trailer: bytes) -> None:
    """A video is found from the end of the file, and so may move. Further pictures may not."""
    metadata = frame.metadata
    holder = None if _FURTHER in metadata else NAME
    metadata[_TRAILER] = Native(holder, trailer)
    if re.search(rb"MicroVideo|MotionPhoto|Container:", metadata.get(XMP, b"")):
        metadata[_INDEX] = Native(holder, metadata.pop(XMP))


def check(picture: Picture) -> None:
    if max(picture.frames[0].pixels.shape[:2]) > _LONGEST_SIDE:
        raise Refusal(f"JPEG cannot hold a side of more than {_LONGEST_SIDE} pixels; use .png")


def write(file: IO[bytes], picture: Picture) -> None:
    (frame,) = picture.frames
    pixels = for_display(picture, NAME, alphas=0, dtype=np.uint8)
    metadata = frame.metadata

    def fitting(name: str, content: bytes | None) -> bytes | None:
        if content and len(content) > _LARGEST_SEGMENT:
            picture.note(f"not kept: {name}, which is too long for JPEG")
            return None
        return content

    texts = metadata.get(TEXT, {}).items()
    comment = "\n".join(text if key == "Comment" else f"{key}: {text}" for key, text in texts)
    iptc = fitting(IPTC, metadata.get(IPTC))
    options = {
        "icc_profile": metadata.get(PROFILE),
        "exif": fitting(EXIF, metadata.get(EXIF)),
        "xmp": fitting(XMP, metadata.get(XMP) or _native(frame, _INDEX)),
        "comment": fitting(TEXT, comment.encode()),
        "extra": _photoshop_segment(iptc) if iptc else None,
        "dpi": _dpi(picture),
    }
    mode = {"rgb": "RGB", "cmyk": "CMYK"}.get(frame.model, "L")
    image = Image.frombytes(mode, (pixels.shape[1], pixels.shape[0]), pixels.tobytes())
    image.save(file, NAME, quality=95, subsampling=0, **{k: v for k, v in options.items() if v})
    file.write(_native(frame, _TRAILER))


def _native(frame: Frame, name: str) -> bytes:
    found = frame.metadata.get(name)
    return bytes(found.value) if found and found.format == NAME else b""


def _dpi(picture: Picture) -> tuple[float, float] | None:
    resolution = picture.frames[0].metadata.get(RESOLUTION)
    dpi: tuple[float, float] | None = resolution and resolution.per_inch()
    if dpi is not None and 1 <= min(dpi) <= max(dpi) <= _LARGEST_DPI:
        return dpi
    if resolution is not None:
        picture.note(f"not kept: {RESOLUTION}, which JPEG cannot express")
    return None


def _photoshop_segment(iptc: bytes) -> bytes:
    """IPTC lies in a resource with an empty name, which is padded to an even length."""
    resource = struct.pack(">4sHHI", b"8BIM", _IPTC_RESOURCE, 0, len(iptc)) + iptc
    content = b"Photoshop 3.0\0" + resource + b"\0" * (len(iptc) % 2)
    return struct.pack(">HH", 0xFFED, len(content) + 2) + content
