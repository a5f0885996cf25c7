"""What the command does to a picture: choose the settings, and call the layers."""

import argparse
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from .. import functional as F
from ..models import OGSNet
from .picture import Array, Picture, Refusal
from .readers import read
from .windows import windows

_WINDOW = 1536  # Larger images go through in overlapping windows.
_MARGIN = 48
_EASY_STEPS = 25  # For plain denoising at the rule's lam, which converges early.
_WIDEST_BLUR = 501
_LEAST_NOISE = 2e-3  # over the contrast, where a penalty is needed even without noise

# An orthonormal change from RGB to brightness and two colour differences: noise stays white.
_OPPONENT = [[3**-0.5] * 3, [2**-0.5, 0, -(2**-0.5)], [6**-0.5, -2 * 6**-0.5, 6**-0.5]]


class _Forces(NamedTuple):
    """``lam`` times the group size, for L1. Outliers that the mask cannot find need more."""

    mostly_masked: float
    unmasked: float


_IMPULSE_FORCES = _Forces(mostly_masked=0.25, unmasked=0.5)
_BLURRED_IMPULSE_FORCES = _Forces(mostly_masked=0.02, unmasked=0.03)
_SALT_AND_PEPPER_SHARE = 0.01  # Above this, the outliers are taken to be those that were masked.


class Restorer:
    def __init__(self, options: argparse.Namespace) -> None:
        self.options = options
        self.device = _device(options.device)
        self.psf = _blur_kernel(options)
        self.mask = None if options.mask is None else _grey(options.mask).clamp(min=0)
        if self.mask is not None and not self.mask.any():
            raise Refusal(f"{options.mask}: the mask is all black, which hides the whole image")
        self.network = OGSNet.pretrained().to(self.device) if options.network else None

    @torch.inference_mode()
    def restore(self, picture: Picture) -> str:
        """Restore the frames in place, and say what was chosen."""
        white = picture.white
        colours = picture.colours
        choices = []
        for index, frame in enumerate(picture.frames):
            exact_type = np.result_type(frame.dtype, np.float32)
            planes = np.moveaxis(frame[..., :colours], -1, 0).astype(exact_type, order="C")
            level = 0 if frame.dtype.kind == "f" else 1 / white
            x, said = self._restore_frame(torch.from_numpy(planes).div_(white), level)
            values = np.moveaxis(x.mul_(white).numpy(), 0, -1)
            restored = frame.copy()
            restored[..., :colours] = _in_range(values, frame.dtype, white)
            picture.frames[index] = restored
            choices.append(", ".join([*said, f"on {self.device}"]))
        if len(choices) > 1:
            return f"{len(choices)} frames, each by itself; the first: {choices[0]}"
        return choices[0]

    def _restore_frame(self, y: Tensor, level: float) -> tuple[Tensor, list[str]]:
        """``y`` is ``(C, H, W)``, and ``level`` its quantisation step."""
        options = self.options
        mask = self._weights(y)
        seen = y if mask is None else y.masked_fill(mask == 0, torch.nan)
        sigma = options.sigma or _estimated_noise(seen, level)
        noise = f"noise {sigma:.3g}{'' if options.sigma else ' (estimated)'}"
        if self.network is not None:
            if mask is not None:
                raise Refusal("the image holds NaN or infinity, which --network cannot fill in")
            return self._in_windows(partial(self._denoise, sigma=sigma), y), [noise, "OGSNet"]

        lam = options.lam
        if options.impulse:
            extremes = _salt_and_pepper(y)
            share = float(extremes.mean())
            mask = (1 - extremes) * (1 if mask is None else mask)
            noise = f"impulse noise ({share:.0%} salt and pepper)"
            lam = self._impulse_lam(share, len(y)) if lam is None else lam
        elif lam is None:
            lam = self._rule_lam(seen, sigma, level, masked=mask is not None)

        said = [noise, f"lam {lam:.3g}", f"group size {options.group_size}"]
        if len(y) > 1:
            said.append("channels coupled")
        if self.psf is not None:
            said.append(f"blur {self.psf.shape[1]}x{self.psf.shape[0]}")
        if mask is not None:
            said.append(f"{float((mask == 0).float().mean()):.1%} filled in")
        return self._in_windows(partial(self._solve, lam=lam), y, mask), said

    def _impulse_lam(self, share: float, channels: int) -> float:
        forces = _IMPULSE_FORCES if self.psf is None else _BLURRED_IMPULSE_FORCES
        force = forces.mostly_masked if share > _SALT_AND_PEPPER_SHARE else forces.unmasked
        return force * math.sqrt(channels) / self.options.group_size

    def _rule_lam(self, seen: Tensor, sigma: float, level: float, masked: bool) -> float:
        if self.psf is not None or masked:
            rounding = level / math.sqrt(12)
            contrast = float(seen[seen.isfinite()].std(correction=0))
            sigma = max(sigma, rounding, _LEAST_NOISE * contrast)
        size = self.options.group_size
        lam = F.suggest_lam(F.ogstv2d, seen, size, sigma=sigma, psf=self.psf, couple_channels=True)
        return float(lam)

    def _solve(self, y: Tensor, mask: Tensor | None = None, *, lam: float) -> Tensor:
        options = self.options
        easy = options.lam is None and options.group_size > 1 and self.psf is None and mask is None
        return F.ogstv2d(
            y,
            lam,
            options.group_size,
            couple_channels=True,
            psf=None if self.psf is None else self.psf.to(y),
            mask=mask,
            fidelity="l1" if options.impulse else "l2",
            iters=_EASY_STEPS if easy else None,
        )

    def _weights(self, y: Tensor) -> Tensor | None:
        """The user's mask, and zero wherever the data is not finite."""
        if self.mask is not None and self.mask.shape != y.shape[1:]:
            height, width = self.mask.shape
            rows, columns = y.shape[1:]
            raise Refusal(f"the mask is {width}x{height}, but the image is {columns}x{rows}")
        mask = None if self.mask is None else (self.mask / self.mask.max()).to(y.dtype)[None]
        if not (finite := y.isfinite()).all():
            mask = finite.to(y.dtype) * (1 if mask is None else mask)
            if not mask.any():
                raise Refusal("the image holds no finite values")
        return mask

    def _denoise(self, y: Tensor, sigma: float) -> Tensor:
        assert self.network is not None
        basis = y.new_tensor(_OPPONENT) if len(y) == 3 else torch.eye(len(y)).to(y)
        planes = torch.tensordot(basis, y, 1)
        planes = torch.cat([self.network(plane[None, None], sigma)[0] for plane in planes])
        return torch.tensordot(basis.T, planes, 1)

    def _in_windows(
        self, solve: Callable[..., Tensor], y: Tensor, mask: Tensor | None = None
    ) -> Tensor:
        operands = [y] if mask is None else [y, mask]
        margin = _MARGIN + (0 if self.psf is None else max(self.psf.shape))
        # A hole may be wider than any margin, so a user's mask takes the image whole.
        side = max(_WINDOW, 4 * margin) if self.mask is None else max(y.shape)
        x = torch.empty_like(y)
        for rows, columns in windows(y.shape[1:], side, margin):
            parts = [operand[:, rows.read, columns.read].to(self.device) for operand in operands]
            x[:, rows.written, columns.written] = solve(*parts)[:, rows.kept, columns.kept]
        return x


def _estimated_noise(y: Tensor, level: float) -> float:
    sigma = float(F.estimate_noise(y).nan_to_num().mean())
    return 0.0 if sigma < level / 100 else sigma  # A drawing leaves only rounding error.


def _salt_and_pepper(y: Tensor) -> Tensor:
    """1 at the darkest and the brightest values, except where they make up the neighbourhood."""
    found = torch.zeros_like(y)
    if min(y.shape[1:]) == 1:
        return found
    for extreme in y[y.isfinite()].aminmax():
        hits = (y == extreme).to(y.dtype)
        share_nearby = avg_pool2d(hits, 5, stride=1, padding=2, count_include_pad=False)
        found += hits * (share_nearby < 0.6)
    return found


def _in_range(values: Array, dtype: np.dtype[np.generic], white: float) -> Array:
    if dtype.kind == "f":
        return values
    # The largest 64-bit integers round up as floats, and would overflow on the way back.
    top = white if white < 2**53 else np.nextafter(white, 0)
    return np.clip(np.rint(values, out=values), np.iinfo(dtype.name).min, top, out=values)


def _device(name: str | None) -> torch.device:
    try:
        device = torch.device(name or ("cuda" if torch.cuda.is_available() else "cpu"))
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise Refusal(f"device {name!r} is not available: {str(error).splitlines()[0]}") from error
    return device


def _grey(path: Path) -> Tensor:
    try:
        picture = read(path)
    except Refusal as error:
        raise Refusal(f"{path}: {error}") from error
    grey = torch.from_numpy(picture.frames[0][..., : picture.colours].mean(-1, dtype=np.float64))
    if len(picture.frames) > 1 or not grey.isfinite().all():
        raise Refusal(f"{path}: a mask or a blur kernel must be one image of finite values")
    return picture.white - grey if picture.model == "negative" and picture.white > 1 else grey


def _blur_kernel(options: argparse.Namespace) -> Tensor | None:
    size = options.box or 2 * math.ceil(4 * (options.gaussian or 0)) + 1
    if size > _WIDEST_BLUR:
        raise Refusal(f"the blur is {size} pixels wide, over the limit of {_WIDEST_BLUR}")
    if options.psf is not None:
        psf = _grey(options.psf)
        if psf.sum() <= 1e-6 * psf.abs().sum():
            raise Refusal(f"{options.psf}: a blur kernel must have a positive sum")
    elif options.gaussian is not None:
        bell = torch.exp(-0.5 * ((torch.arange(size) - size // 2) / options.gaussian) ** 2)
        psf = torch.outer(bell, bell)
    elif options.box is not None:
        psf = torch.ones(size, size)
    else:
        return None
    return psf / psf.sum()
