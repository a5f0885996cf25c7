"""Writing a picture in the format of a file's extension, with a note of whatever is lost."""

import contextlib
import dataclasses
import io
import os
import shutil
import struct
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

from .formats import jpeg, npy, png, tiff_tags, tiff_writer
from .picture import VALID, Frame, Native, Picture, Refusal

WRITERS: dict[str, Callable[[IO[bytes], Picture], None]] = {
    ".png": png.write,
    ".jpg": jpeg.write,
    ".jpeg": jpeg.write,
    ".tif": tiff_writer.write,
    ".tiff": tiff_writer.write,
    ".npy": npy.write,
}
_NAMES = {".png": png.NAME, ".jpg": jpeg.NAME, ".jpeg": jpeg.NAME, ".npy": npy.NAME}
_NAMES |= {".tif": tiff_tags.NAME, ".tiff": tiff_tags.NAME}
_HOLDS = {
    png.NAME: png.HOLDS,
    jpeg.NAME: jpeg.HOLDS,
    npy.NAME: npy.HOLDS,
    tiff_tags.NAME: tiff_writer.HOLDS,
}
_DEPTHS = {png.NAME: ("uint8", "uint16"), jpeg.NAME: ("uint8",)}


class _WithoutDescriptor(io.BufferedWriter):
    """A file that can be written only through Python, which raises an error when the disk is full.

    Given a descriptor, Pillow and NumPy write to it themselves, and overlook a short last write.
    """

    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")


@contextlib.contextmanager
def writing(path: Path, picture: Picture, source: Path) -> Iterator[None]:
    """Write the picture as it is after the block, or refuse before the block begins.

    It is written under another name and then renamed, so that ``path`` is never half-written. A
    file that it replaces keeps its mode and any links to its name. A new one is as private as its
    ``source``.
    """
    suffix = path.suffix.lower()
    _check_format(suffix, picture)
    path = Path(os.path.realpath(path))
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with _as_refusal(path):
            WRITERS[suffix](io.BytesIO(), _in_miniature(picture))
            path.parent.mkdir(parents=True, exist_ok=True)
            if path.is_dir():  # A name that is too long fails here too.
                raise Refusal(f"cannot write {path}: it is a folder")
            partial.touch((source.stat().st_mode & 0o666) | 0o600, exist_ok=False)
        yield
        with _as_refusal(path):
            with io.FileIO(partial, "w") as raw, _WithoutDescriptor(raw) as file:
                WRITERS[suffix](file, picture)
                file.flush()
                os.fsync(raw.fileno())
            if path.exists():
                shutil.copymode(path, partial)
            partial.replace(path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
    _note_losses(_NAMES[suffix], picture)


def holds(path: Path, dtype: str) -> bool:
    """Whether the format of this file can hold this type."""
    name = _NAMES.get(path.suffix.lower())
    return name not in _DEPTHS or dtype in _DEPTHS[name]


def _check_format(suffix: str, picture: Picture) -> None:
    name = _NAMES.get(suffix)
    if name is None:
        raise Refusal(f"unsupported output format {suffix!r}; use .png, .jpg, .tif or .npy")
    if name in (png.NAME, jpeg.NAME) and len(picture.frames) > 1:
        raise Refusal(f"{suffix} cannot hold a stack of {len(picture.frames)} images; use .tif")
    if name == jpeg.NAME:
        jpeg.check(picture)
    if name == npy.NAME:
        npy.check(picture)


def _in_miniature(picture: Picture) -> Picture:
    """A few pixels with all the metadata, on which to try the writer."""

    def corner(frame: Frame) -> Frame:
        metadata = {k: v[:8, :8] if k == VALID else v for k, v in frame.metadata.items()}
        return dataclasses.replace(frame, pixels=frame.pixels[:8, :8], metadata=metadata)

    return dataclasses.replace(picture, frames=list(map(corner, picture.frames)), notes=[])


@contextlib.contextmanager
def _as_refusal(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, RuntimeError, struct.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise Refusal(f"cannot write {path}: {reason}") from error


def _note_losses(name: str, picture: Picture) -> None:
    lost = dict.fromkeys(
        key
        for frame in picture.frames
        for key, value in frame.metadata.items()
        if not (value.format == name if isinstance(value, Native) else key in _HOLDS[name])
    )
    if lost:
        picture.note(f"not kept: {', '.join(lost)}")
