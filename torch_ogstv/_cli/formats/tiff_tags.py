"""A TIFF page's tags as metadata, and back."""

import json
import re
import struct
from collections import defaultdict
from typing import Any

import numpy as np
import tifffile

from ..picture import IPTC, NODATA, PROFILE, RESOLUTION, TEXT, XMP, Array, Frame, Native, Resolution

NAME = "TIFF"
LOOKUP_TABLE = "the lookup table"
OME = "the OME description"
SHAPE = "the array's description"  # tifffile's own, which is rewritten for the new layout
_WRITTEN_APART = (LOOKUP_TABLE, OME, SHAPE)

Tag = tuple[int, int, int, Any, bool]  # code, type, count, value, and whether it is written once

_BYTE, _ASCII, _SHORT, _LONG, _UNDEFINED, _SIGNED_LONG = 1, 2, 3, 4, 7, 9
_IFD, _LONG8, _IFD8 = 13, 16, 18
_DESCRIPTION = 270
_COLOUR_MAP = 320
_XMP = 700
_IPTC = 33723
_PROFILE = 34675
_NODATA = 42113

_TEXTS = {
    269: "Title",
    _DESCRIPTION: "Description",
    305: "Software",
    315: "Author",
    33432: "Copyright",
}
_GROUPS = {
    "the GeoTIFF tags": (33550, 33920, 33922, 34264, 34735, 34736, 34737, 42112, 50844),
    "ImageJ's metadata": (50838, 50839),
}
# These describe how the pixels were stored, or are read with them.
_STRUCTURE = {
    *(254, 255, 256, 257, 258, 259, 262, 263, 266, 273, 274, 277, 278, 279, 280, 281, 282, 283),
    *(284, 288, 289, 292, 293, 296, 317, 322, 323, 324, 325, 326, 327, 328, 338, 339, 340),
    *(341, 347, *range(512, 522), 529, 530, 531, 532, 32995, 32996, 32997, 32998, 50674),
}
# These point to other places in the file.
_POINTERS = {
    330: "the reduced copies",
    400: "the global parameters",
    **dict.fromkeys((34665, 34853, 40965), "TIFF's EXIF"),
}
_FIRST_PRIVATE = 32768
_COULD_POINT = (_BYTE, _LONG, _UNDEFINED, _SIGNED_LONG, _LONG8)

_UNITS = {tifffile.RESUNIT.INCH: "inch", tifffile.RESUNIT.CENTIMETER: "centimeter"}
_METRES = {"nm": 1e-9, "mm": 1e-3, "cm": 1e-2, "m": 1.0}  # OME's default unit is the micrometre.


def metadata_of(page: Any) -> dict[str, Any]:
    metadata: dict[str, Any] = {}
    texts = {}
    native = defaultdict(list)
    for tag in page.tags:
        code = tag.code
        if code in _STRUCTURE:
            continue
        group = next((name for name, codes in _GROUPS.items() if code in codes), None)
        if code == _COLOUR_MAP:
            metadata[LOOKUP_TABLE] = Native(NAME, page.colormap)
        elif code in (_XMP, _IPTC, _PROFILE):
            metadata[{_XMP: XMP, _IPTC: IPTC, _PROFILE: PROFILE}[code]] = _bytes_of(tag)
        elif code == _NODATA:
            metadata[NODATA] = _nodata(tag.value, page.dtype)
        elif code == _DESCRIPTION and (found := _structured(_bytes_of(tag).rstrip(b"\0"))):
            metadata.update(found)
        elif code in _TEXTS and isinstance(tag.value, str) and _TEXTS[code] not in texts:
            texts[_TEXTS[code]] = tag.value
        elif group is None and _could_go_stale(tag):
            metadata[_POINTERS.get(code, f"the tag {tag.name}")] = Native(None)
        else:
            copy = (code, int(tag.dtype), tag.count, _bytes_of(tag), True)
            native[group or f"the tag {tag.name}"].append(copy)
    if texts.get("Software") == "tifffile.py":
        del texts["Software"]
    if texts:
        metadata[TEXT] = texts
    if resolution := _resolution(page):
        metadata[RESOLUTION] = resolution
    return metadata | {name: Native(NAME, tags) for name, tags in native.items()}


def spacing_of(page: Any) -> tuple[float, ...]:
    """A voxel's depth, height and width in any one unit, if ImageJ or OME states them."""
    depth = (page.parent.imagej_metadata or {}).get("spacing")
    if isinstance(depth, int | float) and min(page.resolution) > 0:
        return abs(depth), 1 / page.resolution[1], 1 / page.resolution[0]
    sides = []
    for axis in "ZYX":
        size = re.search(rf'PhysicalSize{axis}="(\d*\.?\d+([eE][-+]?\d+)?)"', page.description)
        unit = re.search(rf'PhysicalSize{axis}Unit="(\w+)"', page.description)
        if size is None:
            return ()
        sides.append(float(size[1]) * _METRES.get(unit[1] if unit else "", 1e-6))
    return tuple(sides)


def tags_for(frame: Frame) -> list[Tag]:
    """All but those for which the writer has arguments."""
    metadata = frame.metadata
    tags: list[Tag] = []
    for name, value in metadata.items():
        if isinstance(value, Native) and value.format == NAME and name not in _WRITTEN_APART:
            tags += value.value
    if OME in metadata:
        tags.append(_text_tag(_DESCRIPTION, _of_type(metadata[OME].value, frame.pixels.dtype)))
    texts = dict(metadata.get(TEXT, {}))
    lines = [texts.pop("Description")] if "Description" in texts else []
    for code, keyword in _TEXTS.items():
        if keyword in texts:
            tags.append(_text_tag(code, texts.pop(keyword).encode()))
    lines += [f"{keyword}: {text}" for keyword, text in texts.items()]
    if lines:
        tags.append(_text_tag(_DESCRIPTION, "\n".join(lines).encode()))
    if XMP in metadata:
        tags.append((_XMP, _BYTE, len(metadata[XMP]), metadata[XMP], True))
    if IPTC in metadata:
        tags.append((_IPTC, _UNDEFINED, len(metadata[IPTC]), metadata[IPTC], True))
    if NODATA in metadata:
        tags.append(_text_tag(_NODATA, f"{metadata[NODATA]:.17g}".encode()))
    return tags


def description_tag(text: str) -> Tag:
    return _text_tag(_DESCRIPTION, text.encode())


def table_tag(table: Array) -> Tag:
    return _COLOUR_MAP, _SHORT, table.size, table.ravel(), True


def describes_other_files(description: bytes) -> bool:
    """Whether OME-XML is that of a set of files."""
    own = re.search(rb'<(?:\w+:)?OME\b[^>]*\sUUID="([^"]*)"', description)
    named = set(re.findall(rb"<(?:\w+:)?UUID\b[^>]*>([^<]*)<", description))
    return b"BinaryOnly" in description or len(named | ({own[1]} if own else set())) > 1


def _could_go_stale(tag: Any) -> bool:
    """A private tag of bytes or long integers may hold offsets, or a copy of the pixels."""
    if tag.code in _POINTERS or tag.dtype in (_IFD, _IFD8):
        return True
    if tag.code < _FIRST_PRIVATE or tag.dtype not in _COULD_POINT:
        return False
    is_text = re.fullmatch(rb"[^\0-\x08\x0e-\x1f]{8,}\0*", _bytes_of(tag))
    return not (is_text and tag.dtype in (_BYTE, _UNDEFINED))


def _structured(description: bytes) -> dict[str, Native]:
    """A description that says how the pages are arranged."""
    if description.startswith(b"ImageJ="):
        return {"the ImageJ description": Native(NAME, [_text_tag(_DESCRIPTION, description)])}
    if description.rstrip().endswith(b"OME>"):
        if describes_other_files(description):
            return {"the OME description, which covers other files too": Native(None)}
        # The result is a new file.
        description = re.sub(rb"<((?:\w+:)?UUID)\b[^>]*>[^<]*</\1>", b"", description)
        description = re.sub(rb'(<(?:\w+:)?OME\b[^>]*)\sUUID="[^"]*"', rb"\1", description)
        return {OME: Native(NAME, description)}
    if description.startswith(b"{") and b'"shape":' in description:
        try:
            return {SHAPE: Native(NAME, json.loads(description))}
        except ValueError:
            return {}
    return {}


def _of_type(ome: bytes, dtype: np.dtype[Any]) -> bytes:
    """The description, for pixels that may now be of another type."""
    name = {"float32": "float", "float64": "double"}.get(dtype.name, dtype.name).encode()
    retyped = re.sub(rb'(<(?:\w+:)?Pixels\b[^>]*\s(?:Pixel)?Type=")\w+', rb"\g<1>" + name, ome)
    return ome if retyped == ome else re.sub(rb'\sSignificantBits="\d+"', b"", retyped)


def _resolution(page: Any) -> Resolution | None:
    if "XResolution" not in page.tags:
        return None
    across, down = page.resolution
    unit = _UNITS.get(page.resolutionunit)
    meaningless = across == down == 1 and unit is None
    return Resolution(across, down, unit) if across > 0 and down > 0 and not meaningless else None


def _nodata(text: str, dtype: np.dtype[Any]) -> float:
    """As the pixels hold it. The text may have rounded the type's limit outward."""
    value = float(text.replace(",", "."))
    if dtype.kind != "f" or not np.isfinite(value):
        return value
    limit = float(np.finfo(dtype).max)
    return float(dtype.type(min(max(value, -limit), limit)))


def _bytes_of(tag: Any) -> bytes:
    """As they lie in the file."""
    handle = tag.parent.filehandle
    handle.seek(tag.valueoffset)
    return bytes(handle.read(tag.count * struct.calcsize(tag.dataformat)))


def _text_tag(code: int, text: bytes) -> Tag:
    return code, _ASCII, 0, text, True
