"""A mask or a blur kernel, from a file as people have it. Each comes with how it was taken."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from .picture import ALPHA, PREMULTIPLIED, Frame, Refusal
from .readers import read, true_suffix

_TABLES = (".txt", ".csv", ".tsv", ".dat")
_FAINT = 0.1  # of a kernel's peak
_SMALLEST_ON_BACKGROUND = 7  # pixels a side
_BLOCK = 16  # pixels a side. Scattered samples leave few such blocks empty.


def read_kernel(path: Path) -> tuple[Tensor, list[str]]:
    psf = _table(path) if path.suffix.lower() in _TABLES else _grey(_frame(path))
    if not psf.isfinite().all():
        raise Refusal(f"{path}: a blur kernel must have finite values")
    said = []
    if psf[0, 0] == psf.max() and _rim(torch.fft.fftshift(psf), 0).max() < _FAINT * psf.max():
        psf, said = torch.fft.fftshift(psf), ["its origin moved from the corner"]
    if (level := _background(psf)) is not None:
        dark = level - psf.min() > psf.max() - level
        psf = level - psf if dark else psf - level
        said.append("read as dark on white" if dark else f"less its background of {level:.3g}")
    if psf.sum() <= 1e-6 * psf.abs().sum():
        raise Refusal(f"{path}: a blur kernel must have a positive sum")
    down, across = (_way_to_centre(psf, axis) for axis in (0, 1))
    if down or across:
        said.append(f"centred by moving it {across} across and {down} down")
    return psf.roll((down, across), (0, 1)), said


def read_mask(path: Path, inverted: bool) -> tuple[Tensor, list[str]]:
    """Zero is what to fill, and the largest weight is one."""
    frame = _frame(path)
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


def _frame(path: Path) -> Frame:
    try:
        frame, *others = read(path).frames
    except Refusal as error:
        raise Refusal(f"{path}: {error}") from error
    if others:
        raise Refusal(f"{path}: this is a stack of {1 + len(others)} images; give one of them")
    return frame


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


def _way_to_centre(psf: Tensor, axis: int) -> int:
    """In whole pixels. A kernel that reaches its border was cut to size, and stays where it is."""
    profile = psf.where(psf > _FAINT * psf.max(), 0).sum(1 - axis)
    places = torch.arange(len(profile)) - len(profile) // 2
    way = -float((profile * places).sum() / profile.sum())
    moved = places[profile > 0] + round(way)
    fits = profile[0] == profile[-1] == 0 and places[0] <= moved[0] and moved[-1] <= places[-1]
    return round(way) if fits and abs(way) >= 1 else 0
