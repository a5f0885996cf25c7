"""Formats that are refused by name, with what to convert them to."""

from pathlib import Path
from typing import NamedTuple

from ..picture import Refusal


class Foreign(NamedTuple):
    name: str
    signatures: tuple[tuple[int, bytes], ...]  # each with its offset
    suffixes: tuple[str, ...]
    advice: str

    def refusal(self) -> Refusal:
        return Refusal(f"unsupported format: {self.name}; {self.advice}")


_HEIF_BRANDS = (b"heic", b"heix", b"hevc", b"mif1", b"msf1", b"avif")

RAW = Foreign(
    "camera raw",
    ((4, b"ftypcrx"), (0, b"FUJIFILMCCD"), (0, b"IIRO"), (0, b"IIU\0"), (8, b"CR\x02\0")),
    (".arw", ".cr2", ".cr3", ".dng", ".nef", ".nrw", ".orf", ".pef", ".raf", ".rw2", ".srw"),
    "convert it to a 16-bit TIFF, as darktable or rawpy can",
)
_KINDS = (
    Foreign(
        "DICOM", ((128, b"DICM"),), (".dcm", ".dicom"), "convert it to TIFF or .npy, as pydicom can"
    ),
    Foreign(
        "FITS",
        ((0, b"SIMPLE  ="),),
        (".fits", ".fit", ".fts", ".fits.gz"),
        "convert it to a float TIFF or .npy, as astropy can",
    ),
    Foreign(
        "NIfTI",
        ((344, b"n+1\0"), (344, b"ni1\0"), (4, b"n+2\0")),
        (".nii", ".nii.gz"),
        "convert it to .npy with the slices first, as nibabel can",
    ),
    Foreign(
        "HEIF",
        tuple((4, b"ftyp" + brand) for brand in _HEIF_BRANDS),
        (".heic", ".heif", ".avif"),
        "convert it to PNG or TIFF, as libheif can",
    ),
    Foreign("MRC", ((208, b"MAP "),), (".mrc", ".mrcs"), "convert it to .npy, as mrcfile can"),
    Foreign("HDF5", ((0, b"\x89HDF"),), (".h5", ".hdf5"), "convert it to .npy, as h5py can"),
    Foreign(
        "a microscope's own", (), (".czi", ".nd2", ".lif", ".ims"), "export a TIFF, as Fiji can"
    ),
    RAW,
)
_OTHER_PICTURES = (".gif", ".jp2", ".jxl", ".exr", ".hdr", ".psd", ".tga", ".pcx")

SUFFIXES = (*(suffix for kind in _KINDS for suffix in kind.suffixes), *_OTHER_PICTURES)


def refuse(path: Path, start: bytes) -> None:
    """Raw files look like TIFFs, so the name counts too, unless this is a PNG or a JPEG."""
    plain = start.startswith((b"\x89PNG", b"\xff\xd8"))
    for kind in _KINDS:
        signed = any(start.startswith(signature, at) for at, signature in kind.signatures)
        if not plain and (signed or path.name.lower().endswith(kind.suffixes)):
            raise kind.refusal()
