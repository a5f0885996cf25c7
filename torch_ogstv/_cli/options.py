"""The command's arguments."""

import argparse
import math
from collections.abc import Callable, Sequence
from pathlib import Path

from .. import __version__

_TYPES = ("uint8", "uint16", "uint32", "int8", "int16", "int32", "float32", "float64")
_APART = (
    ("poisson", "impulse"),
    ("poisson", "sigma"),
    ("volume", "impulse"),
    ("volume", "network"),
)


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="torch-ogstv", description="Restore images by total variation."
    )
    parser.add_argument("--version", action="version", version=__version__)
    restore = parser.add_subparsers(dest="command", required=True).add_parser(
        "restore",
        help="denoise, deblur or inpaint images",
        description="Restore PNG, JPEG, TIFF, BMP, WebP, PNM and .npy images. With no options, it "
        "estimates the noise and removes it. --lam and --sigma take white as 1 in integer images, "
        "and floats as they are.",
    )
    restore.add_argument(
        "inputs", type=Path, nargs="+", metavar="input", help="images, or folders of them"
    )
    restore.add_argument("output", help="a file, whose extension picks the format, or a folder")
    blur = restore.add_mutually_exclusive_group()
    blur.add_argument(
        "--psf",
        type=Path,
        metavar="FILE",
        help="undo the blur kernel in this image, stack or table",
    )
    blur.add_argument(
        "--gaussian", type=_positive(float), metavar="STD", help="undo a Gaussian blur, in pixels"
    )
    blur.add_argument(
        "--box", type=_positive(int), metavar="SIZE", help="undo a square blur, in pixels"
    )
    restore.add_argument(
        "--impulse", action="store_true", help="remove salt-and-pepper or other outliers"
    )
    restore.add_argument(
        "--poisson", action="store_true", help="the noise is that of photons (default: if plain)"
    )
    restore.add_argument(
        "--volume", action="store_true", help="restore a stack's planes together, as one volume"
    )
    restore.add_argument(
        "--mask", type=Path, metavar="FILE", help="fill in where this image is black"
    )
    restore.add_argument(
        "--invert-mask", action="store_true", help="fill in where the mask is white instead"
    )
    restore.add_argument(
        "--sigma", type=_positive(float), help="the noise's deviation (default: estimated)"
    )
    restore.add_argument(
        "--lam", type=_positive(float, zero=True), help="the strength (default: from sigma)"
    )
    restore.add_argument(
        "--group-size", type=_positive(int), metavar="K", help="1 is plain TV (default: 3)"
    )
    restore.add_argument("--network", action="store_true", help="use the trained OGSNet instead")
    restore.add_argument(
        "--device", help="such as cpu, cuda:1 or mps (default: cuda if there is one)"
    )
    restore.add_argument(
        "--dtype",
        choices=_TYPES,
        help="the type of the output, with the same values (default: the input's)",
    )
    restore.add_argument("--overwrite", action="store_true", help="replace outputs that exist")

    options = parser.parse_args(argv)
    for name in ("lam", "group_size"):
        if options.network and getattr(options, name) is not None:
            restore.error(f"--{name.replace('_', '-')} is for total variation, not for --network")
    for one, other in _APART:
        if getattr(options, one) and getattr(options, other):
            restore.error(f"--{one} does not go with --{other}")
    if options.invert_mask and options.mask is None:
        restore.error("--invert-mask needs a --mask")
    options.group_size = options.group_size or 3
    return options


def _positive(kind: Callable[[str], float], zero: bool = False) -> Callable[[str], float]:
    def number(text: str) -> float:
        value = kind(text)
        if not (0 < value < math.inf or (zero and value == 0)):
            raise argparse.ArgumentTypeError(f"{text} is not a positive number")
        return value

    return number
