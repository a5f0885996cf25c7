"""What the command's options do to an image ``(C, H, W)``, in which NaN marks the gaps."""

import argparse
import math
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .. import functional as F
from .._estimation.blind.holes import filled, remote
from .._problems import pieces
from .blur import blur_kernel, doubt, unblurred_share, weakened
from .impulses import SPARSE, Impulses, find_impulses, outliers
from .networks import Networks, restore_with
from .operands import read_mask
from .picture import Refusal

Outcome = tuple[Tensor, list[str]]  # the result, and what was chosen

_LEAST_NOISE = 2e-3  # over the contrast, where a penalty is needed even without noise
_GRAIN = 0.012  # of the range
_MOSTLY_KEPT = 0.9  # the mean of a mask that leaves enough whole patches to read any noise from

# For L1, lam times the group size, at these densities of the impulses that no mask has found.
# A lone pixel goes from 0.1, a curved stroke from about 0.2, and a ruled line from 0.36.
_DENSITIES = (SPARSE, 0.15)
_FORCES = (0.15, 0.5)
_SALT_AND_PEPPER_FORCE = 0.25
_BLURRED_FORCES = (0.02, 0.03)

# The noise that is printed is read from tiles all over the image, with about this side in all.
_SAMPLE_SIDE = 1000
_SAMPLE_TILE = 96


class Recipes:
    def __init__(self, options: argparse.Namespace, device: torch.device) -> None:
        self.options = options
        self.device = device
        self.psf, self.about_psf = blur_kernel(options)
        self.mask: Tensor | None = None
        self.about_mask: list[str] = []
        if options.mask is not None:
            self.mask, self.about_mask = read_mask(options.mask, options.invert_mask)
        self.networks = Networks(device) if options.network else None

    def restore(self, y: Tensor, step: float) -> Outcome:
        """``step`` is that of the quantisation."""
        options = self.options
        if y.isnan().all():
            raise Refusal("the image holds no finite values")
        if options.impulse or options.lam is not None or self.psf is not None:
            return self._as_stated(y, step)
        if self.mask is None:
            return self._blindly(y)
        x, said = self._as_stated(y, step)
        if options.sigma is None and self.mask.mean() > _MOSTLY_KEPT:
            # An estimate of white noise takes texture for noise, where the blind one holds back.
            kept, blind = self._blindly(_seen(y, self.mask[None]))
            x = torch.where(self.mask == 1, kept, x)
            said = [*blind, f"and for the gaps {', '.join(said)}"]
        return x, said

    def _blindly(self, y: Tensor) -> Outcome:
        options = self.options
        if self.networks is not None:
            x, name = self.networks.denoise(y, options.sigma)
            return x, [self._any_noise(y), f"OGSNet {name}"]
        y = y.to(self.device)
        x = F.denoise(y, options.sigma, group_size=options.group_size)
        lam = "lam for each scale and brightness" if options.sigma is None else "lam from that"
        said = [self._any_noise(y), lam, f"group size {options.group_size}"]
        return x.cpu(), [*said, "in principal components"] if len(y) > 1 else said

    def _as_stated(self, y: Tensor, step: float) -> Outcome:
        options = self.options
        mask = self._weights(y)
        impulses = find_impulses(_seen(y, mask).numpy()) if options.impulse else None
        if impulses is None:
            x, said = self._by_l2(y, mask, step)
        else:
            weights = torch.from_numpy(impulses.weights)
            mask = weights if mask is None else weights * mask
            x, said = self._without_impulses(y, mask, step, impulses)
        if mask is not None and (self.mask is not None or options.impulse):
            said.append(f"{float((mask == 0).float().mean()):.1%} filled in")
        return x, [*said, *self.about_mask]

    def _without_impulses(self, y: Tensor, mask: Tensor, step: float, found: Impulses) -> Outcome:
        """``mask`` hides those that were found. L1 withstands the others, and so shows them."""
        options = self.options
        noise = f"impulse noise ({found.extreme:.1%} salt and pepper)"
        # A given lam is that of L1, which is also the better fit for TV under a blur.
        wants_l1 = options.lam is not None or (self.psf is not None and self.networks is None)
        if wants_l1 or not found.all_found:
            lam = self._impulse_lam(found, len(y)) if options.lam is None else options.lam
            x, said = self._by_tv(y, mask, lam, self.psf, "l1")
            if self.networks is None:
                return x, [noise, *said, *self._blur(0)]
            mask = (mask > 0) & ~outliers(y, x, self.psf)
        x, said = self._by_l2(y, mask.to(y.dtype), step)
        return x, [noise, *said]

    def _by_l2(self, y: Tensor, mask: Tensor | None, step: float) -> Outcome:
        options = self.options
        seen = _seen(y, mask)
        sigma = options.sigma or _white_noise(seen, step)
        psf, passed = self.psf, 0.0
        if psf is not None and options.lam is None:
            passed = unblurred_share(seen, psf, max(sigma, step / math.sqrt(12)))
            psf = weakened(psf, passed)
        exact = options.impulse and psf is None and not options.sigma and _is_grain(sigma, y)

        if self.networks is not None:
            net = self.networks.choice(seen)
            noise = 0.0 if exact else _with_errors(sigma, seen, psf, step)
            x = self._in_pieces(partial(restore_with, net, psf, noise), y, mask)
            said = [f"OGSNet {net.name}"]
        else:
            lam = self._rule_lam(seen, psf, sigma, step) if options.lam is None else options.lam
            x, said = self._by_tv(y, mask, lam, psf, "l2")
            x = torch.where(seen.isnan(), x, y) if exact else x
        return x, [self._noise(sigma), *said, *self._blur(passed)]

    def _by_tv(
        self, y: Tensor, mask: Tensor | None, lam: float, psf: Tensor | None, fidelity: str
    ) -> Outcome:
        size = self.options.group_size

        def solve(y: Tensor, mask: Tensor | None = None) -> Tensor:
            kernel = None if psf is None else psf.to(y)
            return F.ogstv2d(
                y, lam, size, couple_channels=True, psf=kernel, mask=mask, fidelity=fidelity
            )

        x = self._in_pieces(solve, *_without_wide_holes(y, mask))
        if lam == 0 and psf is None and mask is not None:
            x = torch.where(mask > 0, y, x)
        return x, [f"lam {lam:.3g}", f"group size {size}", *["channels coupled"] * (len(y) > 1)]

    def _blur(self, passed: float) -> list[str]:
        if self.psf is None:
            return []
        weakening = f"weakened by {passed:.0%} since the image is sharper than that"
        size = f"blur {self.psf.shape[1]}x{self.psf.shape[0]}"
        return [size, *self.about_psf, *[weakening] * (passed > 0)]

    def _any_noise(self, y: Tensor) -> str:
        """The noisiest channel is named, as others may be empty."""
        with warnings.catch_warnings(action="ignore"):  # Those about the whole image count.
            sigma = self.options.sigma or float(F.noise_map(_sample(y)).mean((1, 2)).max())
        return self._noise(sigma)

    def _noise(self, sigma: float) -> str:
        return f"noise {sigma:.3g}{'' if self.options.sigma else ' (estimated)'}"

    def _impulse_lam(self, found: Impulses, channels: int) -> float:
        forces = _FORCES if self.psf is None else _BLURRED_FORCES
        force = float(np.interp(found.other, _DENSITIES, forces))
        if self.psf is None and found.extreme > SPARSE:
            force = max(force, _SALT_AND_PEPPER_FORCE)
        return force * math.sqrt(channels) / self.options.group_size

    def _rule_lam(self, seen: Tensor, psf: Tensor | None, sigma: float, step: float) -> float:
        size, sigma = self.options.group_size, _with_errors(sigma, seen, psf, step)
        return float(
            F.suggest_lam(F.ogstv2d, seen, size, sigma=sigma, psf=psf, couple_channels=True)
        )

    def _weights(self, y: Tensor) -> Tensor | None:
        """The user's mask, and zero in the gaps."""
        if self.mask is not None and self.mask.shape != y.shape[1:]:
            height, width = self.mask.shape
            rows, columns = y.shape[1:]
            raise Refusal(f"the mask is {width}x{height}, but the image is {columns}x{rows}")
        mask = None if self.mask is None else self.mask.to(y.dtype)[None]
        if not (finite := y.isfinite()).all():
            mask = finite.to(y.dtype) * (1 if mask is None else mask)
            if not mask.any():
                raise Refusal("the mask hides all the finite values")
        return mask

    def _in_pieces(
        self, solve: Callable[..., Tensor], y: Tensor, mask: Tensor | None = None
    ) -> Tensor:
        def on_device(*parts: Tensor) -> Tensor:
            return solve(*(part.to(self.device) for part in parts))

        margin = pieces.MARGIN + (0 if self.psf is None else max(self.psf.shape))
        # A hole may be wider than any margin, so a user's mask takes the image whole.
        side = max(pieces.SIDE, 4 * margin) if self.mask is None else max(y.shape)
        return pieces.in_pieces(on_device, [y] if mask is None else [y, mask], side, margin)


def _seen(y: Tensor, mask: Tensor | None) -> Tensor:
    return y if mask is None else y.masked_fill(mask == 0, torch.nan)


def _with_errors(sigma: float, seen: Tensor, psf: Tensor | None, step: float) -> float:
    """The noise, with what rounding and an inexact blur amount to."""
    contrast = float(seen[seen.isfinite()].std(correction=0))
    sigma = max(sigma, step / math.sqrt(12), _LEAST_NOISE * contrast)
    return sigma if psf is None else math.hypot(sigma, doubt(seen, psf))


def _sample(y: Tensor) -> Tensor:
    for axis in (1, 2):
        tiles = y.split(_SAMPLE_TILE, axis)
        y = torch.cat(tiles[:: math.ceil(y.shape[axis] / _SAMPLE_SIDE)], axis)
    return y


def _without_wide_holes(y: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
    finite = y.isfinite()
    if mask is None or finite.all():
        return y, mask
    return filled(y, finite), mask.masked_fill(remote(finite), 1)


def _is_grain(sigma: float, y: Tensor) -> bool:
    """Whether it is no more than what a clean photograph reads as."""
    low, high = y[y.isfinite()].aminmax()
    return bool(sigma < _GRAIN * (high - low))


def _white_noise(y: Tensor, step: float) -> float:
    """In the channels that have any."""
    levels = F.estimate_noise(y).nan_to_num().flatten()
    levels = levels[levels > step / 100]  # A drawing leaves only rounding error.
    return float(levels.mean()) if len(levels) else 0.0
