"""What the command does to a picture: choose the settings, and call the layers."""

import argparse
import itertools
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from .. import functional as F
from ..models import OGSNet
from .picture import Array, Picture, Refusal
from .readers import read

_WINDOW = 1536  # Larger images go through in overlapping windows, in constant working memory.
_MARGIN = 48
_EASY_STEPS = 25  # For plain denoising at the rule's lam, which converges early.
_WIDEST_BLUR = 501

# An orthonormal change from RGB to brightness and two colour differences: noise stays white.
_OPPONENT = [[3**-0.5] * 3, [2**-0.5, 0, -(2**-0.5)], [6**-0.5, -2 * 6**-0.5, 6**-0.5]]


class Restorer:
    def __init__(self, options: argparse.Namespace) -> None:
        self.options, self.device = options, _device(options.device)
        self.psf = _blur_kernel(options)
        self.mask = None if options.mask is None else _grey(options.mask).clamp(min=0)
        if self.mask is not None and not self.mask.any():
            raise Refusal(f"{options.mask}: the mask is all black, which hides the whole image")
        self.network = OGSNet.pretrained().to(self.device) if options.network else None

    @torch.inference_mode()
    def restore(self, picture: Picture) -> str:
        """Restore the frames in place, and say what was chosen."""
        white, colours, choices = picture.white, picture.colours, []
        for index, frame in enumerate(picture.frames):
            exact = np.result_type(frame.dtype, np.float32)
            y = torch.from_numpy(
                np.moveaxis(frame[..., :colours], -1, 0).astype(exact, order="C")
            ).div_(white)
            x, choice = self._restore_frame(y, 0 if frame.dtype.kind == "f" else 1 / white)
            picture.frames[index] = restored = frame.copy()
            restored[..., :colours] = _in_range(
                np.moveaxis(x.mul_(white).numpy(), 0, -1), frame.dtype, white
            )
            choices.append(choice)
        if len(choices) > 1:
            return f"{len(choices)} frames, each by itself; the first: {choices[0]}"
        return choices[0]

    def _restore_frame(self, y: Tensor, level: float) -> tuple[Tensor, str]:
        """``y`` is ``(C, H, W)``, and ``level`` its quantisation step."""
        options, mask = self.options, self._weights(y)
        seen = y if mask is None else y.masked_fill(mask == 0, torch.nan)
        sigma = options.sigma or float(F.estimate_noise(seen).nan_to_num().mean())
        if sigma < level / 100 and not options.sigma:  # A drawing leaves only rounding error.
            sigma = 0.0
        said = [f"noise {sigma:.3g}{'' if options.sigma else ' (estimated)'}"]
        if self.network is not None:
            if mask is not None:
                raise Refusal("the image holds NaN or infinity, which --network cannot fill in")
            x = self._in_windows(lambda part: self._denoise(part, sigma), y)
            return x, ", ".join([*said, "OGSNet", f"on {self.device}"])

        psf = None if self.psf is None else self.psf.to(y.dtype)
        lam = options.lam
        if options.impulse:
            extremes = _salt_and_pepper(y)
            share = float(extremes.mean())
            mask = (1 - extremes) * (1 if mask is None else mask)
            said = [f"impulse noise ({share:.0%} salt and pepper)"]
            # Outliers that the mask cannot find need a stronger penalty.
            force = (
                (0.25 if share > 0.01 else 0.5) if psf is None else (0.02 if share > 0.01 else 0.03)
            )
            lam = force * math.sqrt(len(y)) / options.group_size if lam is None else lam
        elif lam is None:
            if (
                psf is not None or mask is not None
            ):  # These need a penalty even where there is no noise.
                sigma = max(
                    sigma,
                    level / math.sqrt(12),
                    2e-3 * float(seen[seen.isfinite()].std(correction=0)),
                )
            lam = float(
                F.suggest_lam(
                    F.ogstv2d, seen, options.group_size, sigma=sigma, psf=psf, couple_channels=True
                )
            )

        easy = options.lam is None and options.group_size > 1 and psf is None and mask is None

        def solve(part: Tensor, weights: Tensor | None = None) -> Tensor:
            blur = None if psf is None else psf.to(self.device)
            fidelity = "l1" if options.impulse else "l2"
            return F.ogstv2d(
                part,
                lam,
                options.group_size,
                couple_channels=True,
                psf=blur,
                mask=weights,
                fidelity=fidelity,
                iters=_EASY_STEPS if easy else None,
            )

        said += [f"lam {lam:.3g}", f"group size {options.group_size}"]
        said += ["channels coupled"] * (len(y) > 1)
        said += [] if psf is None else [f"blur {psf.shape[1]}x{psf.shape[0]}"]
        said += [] if mask is None else [f"{float((mask == 0).float().mean()):.1%} filled in"]
        return self._in_windows(solve, y, mask), ", ".join([*said, f"on {self.device}"])

    def _weights(self, y: Tensor) -> Tensor | None:
        """The user's mask, and zero wherever the data is not finite."""
        if self.mask is not None and self.mask.shape != y.shape[1:]:
            (h, w), (rows, columns) = self.mask.shape, y.shape[1:]
            raise Refusal(f"the mask is {w}x{h}, but the image is {columns}x{rows}")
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
        window = max(_WINDOW, 4 * margin) if self.mask is None else max(y.shape)
        x = torch.empty_like(y)
        for rows, columns in itertools.product(*(_windows(n, window, margin) for n in y.shape[1:])):
            part = solve(*(operand[:, rows[0], columns[0]].to(self.device) for operand in operands))
            x[:, rows[1], columns[1]] = part[:, rows[2], columns[2]]
        return x


def _windows(n: int, window: int, margin: int) -> list[tuple[slice, slice, slice]]:
    """For each window on an axis: what it reads, what it writes, and that within its result."""
    count = 1 if n <= window else math.ceil(n / (window - 2 * margin))
    found = []
    for start, stop in itertools.pairwise(n * i // count for i in range(count + 1)):
        first = max(start - margin, 0)
        found.append(
            (slice(first, stop + margin), slice(start, stop), slice(start - first, stop - first))
        )
    return found


def _salt_and_pepper(y: Tensor) -> Tensor:
    """1 at the darkest and the brightest values, except where they make up the neighbourhood."""
    finite, found = y[y.isfinite()], torch.zeros_like(y)
    for extreme in finite.aminmax():
        hits = (y == extreme).to(y.dtype)
        found += (
            hits * (avg_pool2d(hits, 5, 1, 2, count_include_pad=False) < 0.6)
            if min(y.shape[1:]) > 1
            else 0
        )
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
