"""EXIF, changed only in place: maker notes hold offsets into it, and odd tags have to survive."""

import struct
from typing import NamedTuple

from ..picture import SIDEWAYS

PREFIX = b"Exif\0\0"

_SHORT = 3
_ENTRY = 12  # bytes
_ORIENTATION = 0x0112
_THUMBNAIL = (0x0201, 0x0202)  # its offset, and its length
RESOLUTION = 0x011A
_DETAILS = 0x8769  # the offset of the camera's directory
# Tags for across and for down: the size, the resolution, the size again, and the sensor's pitch.
_PAIRS = ((0x0100, 0x0101), (RESOLUTION, 0x011B), (0xA002, 0xA003), (0xA20E, 0xA20F))


class Exif(NamedTuple):
    block: bytes  # for the upright picture, and without a thumbnail
    tags: set[int]  # of the main directory
    orientation: int | None
    had_thumbnail: bool


class _Directory(NamedTuple):
    values: dict[int, tuple[str, int]]  # each tag's format as an integer, and where that lies
    link: int  # where the offset of the next lies


def read(data: bytes) -> Exif:
    """Raises `struct.error` if it is damaged."""
    block = bytearray(data.removeprefix(PREFIX))
    order = "<" if block.startswith(b"II") else ">"
    word = order + "I"

    def exchange(form: str, at: int, value: int) -> int:
        (old,) = struct.unpack_from(form, block, at)
        struct.pack_into(form, block, at, value)
        return int(old)

    main = _directory(block, order, struct.unpack_from(word, block, 4)[0])
    orientation = exchange(*main.values[_ORIENTATION], 1) if _ORIENTATION in main.values else None
    if orientation in SIDEWAYS:
        values = main.values | _details(block, order, main)
        for across, down in (map(values.__getitem__, x) for x in _PAIRS if set(x) <= set(values)):
            exchange(*across, exchange(*down, *struct.unpack_from(across[0], block, across[1])))
    following = exchange(word, main.link, 0) if main.link + 4 <= len(block) else 0
    if following:
        _blank_thumbnail(block, order, following)
    return Exif(PREFIX + block, set(main.values), orientation, had_thumbnail=following > 0)


def _directory(block: bytearray, order: str, start: int) -> _Directory:
    (count,) = struct.unpack_from(order + "H", block, start)
    link = start + 2 + count * _ENTRY
    values = {}
    for at in range(start + 2, link, _ENTRY):
        tag, kind = struct.unpack_from(order + "HH8x", block, at)
        values[tag] = (order + ("H" if kind == _SHORT else "I"), at + 8)
    return _Directory(values, link)


def _details(block: bytearray, order: str, main: _Directory) -> dict[int, tuple[str, int]]:
    try:
        form, at = main.values[_DETAILS]
        return _directory(block, order, struct.unpack_from(form, block, at)[0]).values
    except (struct.error, KeyError):
        return {}


def _blank_thumbnail(block: bytearray, order: str, directory: int) -> None:
    """It would still show whatever a mask has taken out of the picture."""
    try:
        places = [_directory(block, order, directory).values[tag] for tag in _THUMBNAIL]
    except (struct.error, KeyError):
        return
    start, length = (struct.unpack_from(form, block, at)[0] for form, at in places)
    block[start : start + length] = bytes(len(block[start : start + length]))
