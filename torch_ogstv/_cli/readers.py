"""Reading a file, whose format is told by its first bytes."""

import contextlib
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .formats import foreign, jpeg, npy, others, png, tiff_reader
from .picture import Picture, Refusal

_HEADER = 352  # bytes


class _Format(NamedTuple):
    name: str
    signatures: tuple[bytes, ...]
    suffixes: tuple[str, ...]
    read: Callable[[Path], Picture]


_FORMATS = (
    _Format("PNG", (b"\x89PNG",), (".png",), png.read),
    _Format("JPEG", (b"\xff\xd8",), (".jpg", ".jpeg", ".jpe", ".jfif"), jpeg.read),
    _Format("TIFF", (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), (".tif", ".tiff"), tiff_reader.read),
    _Format(".npy", (b"\x93NUMPY",), (".npy",), npy.read),
    _Format("BMP", (b"BM",), (".bmp",), others.read_bmp),
    _Format("WebP", (b"WEBP",), (".webp",), others.read_webp),
    _Format("PNM", others.PNM_SIGNATURES, (".pbm", ".pgm", ".ppm", ".pnm"), others.read_pnm),
)


def is_picture(path: Path) -> bool:
    """By its name or its first bytes, and whether or not it can be read."""
    readable = (suffix for kind in _FORMATS for suffix in kind.suffixes)
    return path.name.lower().endswith((*readable, *foreign.SUFFIXES)) or bool(true_suffix(path))


def true_suffix(path: Path) -> str | None:
    """That of the file's format, if that has a signature which text could not begin with."""
    start = b""
    if os.path.isfile(path):  # A pipe would never answer.
        with contextlib.suppress(OSError), path.open("rb") as file:
            start = file.read(_HEADER)
    sure = (kind for kind in _FORMATS if not kind.signatures[0].isalnum())
    return next((kind.suffixes[0] for kind in sure if start.startswith(kind.signatures)), None)


def read(path: Path) -> Picture:
    try:
        with path.open("rb") as file:
            start = file.read(_HEADER)
    except OSError as error:
        raise Refusal(f"cannot be read: {error.strerror}") from error
    if not start:
        raise Refusal("the file is empty")
    foreign.refuse(path, start)
    signature = start[8:] if start.startswith(b"RIFF") else start
    for kind in _FORMATS:
        if signature.startswith(kind.signatures):
            try:
                with warnings.catch_warnings(action="ignore"):
                    return _as_numbers(kind.read(path))
            except (Refusal, MemoryError):
                raise
            except NotImplementedError as error:
                raise Refusal(f"unsupported kind of {kind.name} file: {error}") from error
            except Exception as error:  # Each codec has errors of its own.
                raise Refusal(f"truncated or damaged {kind.name} file: {error}") from error
    *names, last = (kind.name for kind in _FORMATS)
    raise Refusal(f"unsupported format: not a {', '.join(names)} or {last} file")


def _as_numbers(picture: Picture) -> Picture:
    for frame in picture.frames:
        dtype = frame.pixels.dtype
        if dtype.kind not in "buif" or dtype.itemsize > 8:
            raise Refusal(f"unsupported data type {dtype}")
        if dtype.kind == "b":
            frame.pixels = frame.pixels * np.uint8(255)
            picture.note("1-bit pixels become 8-bit")
        frame.pixels = frame.pixels.astype(frame.pixels.dtype.newbyteorder("="), copy=False)
    return picture
