"""Reading TIFF files, page by page."""

import contextlib
import logging
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG, PREDICTOR

from ..picture import (
    ALPHA,
    BAND,
    FALSE_ALPHA,
    PREMULTIPLIED,
    VALID,
    Array,
    Frame,
    Native,
    Picture,
    Refusal,
    check_size,
    looks_like_alpha,
    without_grey_copies,
)
from .foreign import RAW
from .tiff_tags import LOOKUP_TABLE, SHAPE, describes_other_files, metadata_of, spacing_of

BYTE_ORDER = "byte order"  # which the tags that are copied have

_MODELS = {
    PHOTOMETRIC.MINISWHITE: "negative",
    PHOTOMETRIC.MINISBLACK: "grey",
    PHOTOMETRIC.RGB: "rgb",
    PHOTOMETRIC.YCBCR: "rgb",  # The codecs convert it.
    PHOTOMETRIC.PALETTE: "rgb",
    PHOTOMETRIC.SEPARATED: "cmyk",
}
_EXTRAS = {EXTRASAMPLE.ASSOCALPHA: PREMULTIPLIED, EXTRASAMPLE.UNASSALPHA: ALPHA}
_LOSSLESS = (
    COMPRESSION.LZW,
    COMPRESSION.ADOBE_DEFLATE,
    COMPRESSION.DEFLATE,
    COMPRESSION.PACKBITS,
    COMPRESSION.LZMA,
    COMPRESSION.ZSTD,
)
_FAXES = (COMPRESSION.CCITTRLE, COMPRESSION.CCITTFAX3, COMPRESSION.CCITTFAX4)


def read(path: Path) -> Picture:
    # The flags keep tifffile out of sibling files.
    with _raising_faults(), tifffile.TiffFile(path, is_mmstack=False, is_ndtiff=False) as tiff:
        return _decode(tiff, path)


@contextlib.contextmanager
def _raising_faults() -> Iterator[None]:
    """tifffile only logs a broken chain of pages, and carries on without them."""
    logger = logging.getLogger("tifffile")
    faults = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            faults.append(record.getMessage())
        return False

    logger.addFilter(collect)
    try:
        yield
    finally:
        logger.removeFilter(collect)
    if faults:
        raise ValueError(faults[0])


def _decode(tiff: Any, path: Path) -> Picture:
    everything = [page.aspage() for page in tiff.pages]
    if tiff.is_dng or any(page.photometric == PHOTOMETRIC.CFA for page in everything):
        raise RAW.refusal()
    pages = [page for page in everything if not page.is_reduced] or everything
    check_size([sum(page.imagewidth * page.imagelength * page.imagedepth for page in pages)])
    for page in pages:
        if max(np.add(page.dataoffsets, page.databytecounts)) > tiff.filehandle.size:
            raise ValueError("the pixels run past the end of the file")

    picture = Picture([], layout={BYTE_ORDER: tiff.byteorder})
    series = _own_series(tiff, pages[0])
    orientations = []
    for page in pages:
        # A stack may have a directory for its first page alone.
        whole = series if series is not None and series.is_truncated else None
        planes = (
            _planes(page, path) if whole is None else _channels_last(whole.asarray(), whole.axes)
        )
        if (
            page.is_mask
            and picture.frames
            and planes.shape[1:3] == picture.frames[-1].pixels.shape[:2]
        ):
            picture.frames[-1].metadata[VALID] = planes[0, ..., 0] != 0
            continue
        picture.frames += _frames(page, planes, picture)
        orientations += [page.tags.valueof("Orientation", 1)] * len(planes)
    for frame, orientation in zip(picture.frames, orientations, strict=True):
        frame.turn_upright(orientation)

    if _alpha_in_doubt(pages[0]):
        picture.note_layout()
    if len(pages) < len(everything):
        picture.frames[0].metadata["the reduced copies"] = Native(None)
    if series is not None:
        axes = series.axes.replace("S", "")[:-2]
        stack = [n for n, axis in zip(series.shape, series.axes, strict=True) if axis != "S"][:-2]
        alike = len({(x.pixels.shape, x.pixels.dtype) for x in picture.frames}) == 1
        if alike and math.prod(stack) == len(picture.frames):
            picture.stack, picture.axes = tuple(stack), axes
    picture.spacing = spacing_of(pages[0])
    return picture


def _own_series(tiff: Any, first: Any) -> Any:
    """The one array that the pages make up, if they do."""
    if tiff.is_ome and describes_other_files(first.description.encode()):
        return None
    series, *others = tiff.series
    if others:
        return None
    check_size([n for n, axis in zip(series.shape, series.axes, strict=True) if axis != "S"])
    return series


def _planes(page: Any, path: Path) -> Array:
    """``(depth, H, W, C)``. libtiff reads what tifffile reads wrongly, or not at all."""
    unconverted = page.photometric == PHOTOMETRIC.YCBCR and page.compression != COMPRESSION.JPEG
    converts = unconverted or page.compression == COMPRESSION.OJPEG
    if converts and page.tags.valueof("Orientation", 1) != 1:
        raise Refusal("unsupported TIFF: rotated YCbCr; convert it to RGB")
    masks_nan = page.compression == COMPRESSION.LERC and page.dtype.kind == "f"
    if not (converts or masks_nan or page.compression in _FAXES):
        if page.compression not in tifffile.TIFF.DECOMPRESSORS:
            kind = getattr(page.compression, "name", page.compression)
            raise Refusal(f"unsupported TIFF: its compression is {kind}; save it with another")
        with contextlib.suppress(imagecodecs.DeflateError):  # as for a last strip that is too long
            return _channels_last(page.asarray(), page.axes)
    array = imagecodecs.tiff_decode(path.read_bytes(), index=page.index)
    return _channels_last(array, "YXS"[: array.ndim] if converts else page.axes)


def _channels_last(array: Array, axes: str) -> Array:
    array = np.moveaxis(array, axes.index("S"), -1) if "S" in axes else array[..., None]
    return array.reshape(-1, *array.shape[-3:])


def _frames(page: Any, planes: Array, picture: Picture) -> list[Frame]:
    model = "grey" if page.is_mask else _MODELS.get(page.photometric)
    if model is None:
        kind = getattr(page.photometric, "name", page.photometric)
        raise Refusal(f"unsupported TIFF: its colours are {kind}; convert it to RGB")
    metadata = metadata_of(page)
    storage = _storage(page, metadata)
    bits = page.bitspersample if planes.dtype.kind == "u" else None
    if page.photometric == PHOTOMETRIC.PALETTE and _indexes_measurements(page):
        model = "grey"
        storage["photometric"] = "palette"
    elif page.photometric == PHOTOMETRIC.PALETTE:
        colours = without_grey_copies(_palette(metadata.pop(LOOKUP_TABLE).value))
        model, bits = "rgb" if colours.shape[1] > 1 else "grey", None
        planes = np.concatenate([colours[planes[..., 0].astype(np.intp)], planes[..., 1:]], -1)
        planes = planes.astype(colours.dtype)
        picture.note(f"the palette becomes {8 * colours.itemsize}-bit")
    elif isinstance(bits, int) and bits < 8:
        planes, bits = np.rint(planes * (255 / (2**bits - 1))).astype(np.uint8), None
        picture.note("packed samples become 8-bit")
    top = None
    if isinstance(bits, int) and bits < 8 * planes.itemsize:
        top, storage["bitspersample"] = 2**bits - 1, bits
    if set(getattr(metadata.get(SHAPE), "value", ())) == {"shape"}:
        del metadata[SHAPE]

    frames = [Frame(pixels, model, top=top, storage=storage) for pixels in planes]
    for frame in frames:
        frame.extras = _extras(page, frame)
    frames[0].metadata = metadata
    return frames


def _storage(page: Any, metadata: dict[str, Any]) -> dict[str, Any]:
    """Any other compression gives way to Deflate, and goes into the ``metadata`` as a loss."""
    storage: dict[str, Any] = {}
    if page.planarconfig == PLANARCONFIG.SEPARATE and page.samplesperpixel > 1:
        storage["planarconfig"] = "separate"
    if page.is_tiled and page.tilelength % 16 == page.tilewidth % 16 == 0:
        storage["tile"] = (page.tilelength, page.tilewidth)
    if page.compression in _LOSSLESS:
        storage["compression"] = page.compression
        storage["predictor"] = page.predictor != PREDICTOR.NONE
    elif page.compression != COMPRESSION.NONE:
        storage["compression"] = COMPRESSION.ADOBE_DEFLATE
        metadata[f"the {page.compression.name} compression"] = Native(None)
    return storage


def _extras(page: Any, frame: Frame) -> tuple[str, ...]:
    named = [_EXTRAS.get(extra, BAND) for extra in page.extrasamples]
    if not _alpha_in_doubt(page):
        return (*[BAND] * (len(frame.extras) - len(named)), *named)
    if looks_like_alpha(frame.pixels[..., -1]):
        return (ALPHA,)
    return (FALSE_ALPHA if named else BAND,)


def _alpha_in_doubt(page: Any) -> bool:
    """OpenCV leaves alpha unmarked. GDAL marks any fourth band, and tifffile any fourth plane."""
    if page.photometric != PHOTOMETRIC.RGB or page.samplesperpixel != 4:
        return False
    by_default = page.is_geotiff or page.planarconfig == PLANARCONFIG.SEPARATE
    return not page.extrasamples or (by_default and page.extrasamples[0] == EXTRASAMPLE.UNASSALPHA)


def _indexes_measurements(page: Any) -> bool:
    """Whether the palette only says how to show values, which then stay what they are."""
    if page.bitspersample != 8:
        return bool(page.bitspersample == 16)
    table = _palette(page.colormap)
    grey_ramp = (table == table[:, :1]).all() and (np.diff(table[:, 0].astype(int)) > 0).all()
    return bool(page.parent.is_imagej or page.parent.is_ome or grey_ramp)


def _palette(table: Array) -> Array:
    """In 8 bits, if that loses nothing. The standard has 16, though some writers use 8."""
    colours: Array = table.T
    if colours.max() <= np.iinfo(np.uint8).max:
        return colours.astype(np.uint8)
    high, low = np.divmod(colours, 256)
    return high.astype(np.uint8) if ((low == 0) | (low == high)).all() else colours
