"""A mask or a blur kernel, as people have it. Each comes with how it was taken."""

import argparse
import math
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool3d, max_pool2d

from .picture import ALPHA, PREMULTIPLIED, Frame, Refusal
from .readers import read, true_suffix

_TABLES = (".txt", ".csv", ".tsv", ".dat")
_WIDEST = 501
_FAINT = 0.1  # of a kernel's peak
_SMALLEST_ON_BACKGROUND = 7  # pixels a side
_BLOCK = 16  # pixels a side. Scattered samples leave few such blocks empty.


def blur_kernel(options: argparse.Namespace) -> tuple[Tensor | None, list[str]]:
    """The stated blur, with a sum of one."""
    said: list[str] = []
    size = options.box or 2 * math.ceil(4 * (options.gaussian or 0)) + 1
    if size > _WIDEST:
        raise Refusal(f"the blur is {size} pixels wide, over the limit of {_WIDEST}")
    if options.psf is not None:
        psf, said = read_kernel(options.psf)
    elif options.gaussian is not None:
        bell = torch.exp(-0.5 * ((torch.arange(size) - size // 2) / options.gaussian) ** 2)
        psf = torch.outer(bell, bell)
    elif options.box is not None:
        psf = torch.ones(size, size)
    else:
        return None, said
    return psf / psf.sum(), said


def read_kernel(path: Path) -> tuple[Tensor, list[str]]:
    """A stack is a kernel of three axes."""
    planes = [_table(path)] if path.suffix.lower() in _TABLES else [*map(_grey, _frames(path))]
    if len({plane.shape for plane in planes}) > 1:
        raise Refusal(f"{path}: the planes of a blur kernel must be of one size")
    psf, said = torch.stack(planes), []
    if not psf.isfinite().all():
        raise Refusal(f"{path}: a blur kernel must have finite values")
    centred = torch.fft.fftshift(psf)
    if psf[0, 0, 0] == psf.max() and _rim(_focus(centred), 0).max() < _FAINT * psf.max():
        psf, said = centred, ["its origin moved from the corner"]
    if (level := _background(_focus(psf)) or _floor(psf)) is not None:
        dark = level - psf.min() > psf.max() - level
        psf = level - psf if dark else psf - level
        said.append("read as dark on white" if dark else f"less its background of {level:.3g}")
    if psf.sum() <= 1e-6 * psf.abs().sum():
        raise Refusal(f"{path}: a blur kernel must have a positive sum")
    deeper, down, across = (_way_to_centre(psf, axis) for axis in range(3))
    if deeper or down or across:
        in_depth = f", and {deeper} in depth" if deeper else ""
        said.append(f"centred by moving it {across} across and {down} down{in_depth}")
    return psf.roll((deeper, down, across), (0, 1, 2)).squeeze(0), said


def read_mask(path: Path, inverted: bool) -> tuple[Tensor, list[str]]:
    """Zero is what to fill, and the largest weight is one."""
    frame, *others = _frames(path)
    if others:
        raise Refusal(f"{path}: this is a stack of {1 + len(others)} images; give one of them")
    mask, said = _grey(frame).clamp(min=0), []
    for channel, extra in enumerate(frame.extras, frame.colours):
        if extra in (ALPHA, PREMULTIPLIED) and np.ptp(alpha := frame.pixels[..., channel]):
            mask, said = torch.from_numpy(alpha.astype(np.float64)), ["the mask read from alpha"]
    if not mask.isfinite().all():
        raise Refusal(f"{path}: a mask must have finite values")
    mask = mask / mask.max() if mask.any() else mask
    if true_suffix(path) == ".jpg" and ((mask - 0.5).abs() < 0.25).double().mean() < 0.02:
        mask, said = mask.round(), ["the JPEG mask read as black and white"]
    mask = 1 - mask if inverted else mask
    if not mask.any():
        colour = "of one colour" if inverted else "all black"
        raise Refusal(f"{path}: the mask is {colour}, which hides the whole image")
    empty = max_pool2d(mask[None], _BLOCK, ceil_mode=True) == 0
    if not inverted and empty.double().mean() > 0.5:
        raise Refusal(
            f"{path}: the mask hides {(mask == 0).double().mean():.0%} of the image; pass "
            "--invert-mask if its white or opaque part is what to fill"
        )
    return mask / mask.max(), said


def _frames(path: Path) -> list[Frame]:
    try:
        return read(path).frames
    except Refusal as error:
        raise Refusal(f"{path}: {error}") from error


def _grey(frame: Frame) -> Tensor:
    grey = torch.from_numpy(frame.pixels[..., : frame.colours].mean(-1, dtype=np.float64))
    return frame.white - grey if frame.model == "negative" and frame.white > 1 else grey


def _table(path: Path) -> Tensor:
    """Between semicolons or tabs, a comma is a decimal one."""
    try:
        text = path.read_text("utf-8-sig")
        text = text.replace(",", "." if ";" in text or "\t" in text else " ").replace(";", " ")
        return torch.from_numpy(np.loadtxt(text.strip().splitlines() or ["0"], ndmin=2))
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise Refusal(f"{path}: cannot be read as a table of numbers: {reason}") from error


def _focus(psf: Tensor) -> Tensor:
    """Its sharpest plane. In the others, a microscope's blur may reach the border."""
    return psf[(psf.amax((1, 2)) - psf.amin((1, 2))).argmax()]


def _rim(psf: Tensor, depth: int) -> Tensor:
    inner = psf[depth : psf.shape[0] - depth, depth : psf.shape[1] - depth]
    return torch.cat([inner[0], inner[-1], inner[:, 0], inner[:, -1]])


def _background(psf: Tensor) -> float | None:
    """The level of a flat border that holds much of the sum. A kernel's own tail is not flat."""
    if min(psf.shape) < _SMALLEST_ON_BACKGROUND:
        return None
    outer, inner = _rim(psf, 0), _rim(psf, 1)
    level = float(torch.cat([outer, inner]).mean())
    height, slope = float((psf - level).abs().max()), (inner.mean() - outer.mean()).abs()
    flat = outer.std() < _FAINT * height and slope < min(0.1 * abs(level), 0.02 * height)
    return level if flat and abs(level) > 0.05 * psf.abs().mean() else None


def _floor(psf: Tensor) -> float | None:
    """Under a bead in a stack, whose rings may reach the border even in focus."""
    if min(psf.shape) < _SMALLEST_ON_BACKGROUND:
        return None
    level = float(avg_pool3d(psf[None], 3, stride=1).min())
    return level if 0.2 * psf.mean() < level < _FAINT * psf.max() else None


def _way_to_centre(psf: Tensor, axis: int) -> int:
    """In whole pixels. A kernel that reaches its border was cut to size, and stays where it is."""
    profile = psf.where(psf > _FAINT * psf.max(), 0).sum(
        [other for other in range(3) if other != axis]
    )
    places = torch.arange(len(profile)) - len(profile) // 2
    way = -float((profile * places).sum() / profile.sum())
    moved = places[profile > 0] + round(way)
    fits = profile[0] == profile[-1] == 0 and places[0] <= moved[0] and moved[-1] <= places[-1]
    return round(way) if fits and abs(way) >= 1 else 0
