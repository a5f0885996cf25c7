"""What the command's options do to an image ``(C, H, W)`` or a volume. NaN marks the gaps."""

import argparse
import math
import warnings
from functools import partial
from typing import cast

import numpy as np
import torch
from torch import Tensor

from .. import functional as F
from .._estimation.blind.holes import filled, remote
from .._estimation.camera import Camera, camera_of, photon_weights
from .._estimation.compression import with_compression
from .._estimation.impulses import SPARSE, Impulses, find_impulses, outliers
from .._estimation.stated_blur import unblurred_share, weakened, with_doubt
from .._problems import pieces
from .networks import Networks, restore_with
from .operands import blur_kernel, read_mask
from .picture import Refusal
from .variation import Variation
from .volumes import Voxel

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
        self.takes_volumes: bool = options.volume or (self.psf is not None and self.psf.ndim == 3)
        if self.takes_volumes and (options.impulse or options.network):
            raise Refusal(f"{options.psf} is a stack, but --impulse and --network are for images")
        if self.takes_volumes and self.psf is not None and self.psf.ndim == 2:
            self.psf = self.psf[None]
        self.mask: Tensor | None = None
        self.about_mask: list[str] = []
        if options.mask is not None:
            self.mask, self.about_mask = read_mask(options.mask, options.invert_mask)
        self.networks = Networks(device) if options.network else None

    def restore(self, y: Tensor, step: float, voxel: Voxel | None) -> Outcome:
        """``step`` is that of the quantisation. A volume has a ``voxel``."""
        options = self.options
        if y.isnan().all():
            raise Refusal("the image holds no finite values")
        weights = None if voxel is None else voxel.axis_weights()
        holed = self.mask is not None and voxel is None
        tv = Variation(self.device, options.group_size, self.psf, "l2", weights, holed)
        if voxel is not None:
            x, said = self._as_stated(tv, y, step)
            return x, [f"{y.shape[1]} planes as a volume", str(voxel), *said]
        counts = options.poisson and self.networks is None  # They follow the brightness anyway.
        if counts or options.impulse or options.lam is not None or self.psf is not None:
            return self._as_stated(tv, y, step)
        if self.mask is None:
            return self._blindly(y)
        x, said = self._as_stated(tv, y, step)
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

    def _as_stated(self, tv: Variation, y: Tensor, step: float) -> Outcome:
        options = self.options
        mask = self._weights(y)
        if options.impulse:
            impulses = find_impulses(_seen(y, mask).numpy())
            weights = torch.from_numpy(impulses.weights)
            mask = weights if mask is None else weights * mask
            x, said = self._without_impulses(tv, y, mask, step, impulses)
        elif cameras := self._cameras(_seen(y, mask)):
            x, said = self._as_counts(tv._replace(fidelity="poisson"), y, mask, step, cameras)
        else:
            x, said = self._by_l2(tv, y, mask, step)
        if mask is not None and (self.mask is not None or options.impulse):
            said.append(f"{float((mask == 0).float().mean()):.1%} filled in")
        return x, [*said, *self.about_mask]

    def _without_impulses(
        self, tv: Variation, y: Tensor, mask: Tensor, step: float, found: Impulses
    ) -> Outcome:
        """``mask`` hides those that were found. L1 withstands the others, and so shows them."""
        options = self.options
        noise = f"impulse noise ({found.extreme:.1%} salt and pepper)"
        # A given lam is that of L1, which is also the better fit for TV under a blur.
        wants_l1 = options.lam is not None or (self.psf is not None and self.networks is None)
        if wants_l1 or not found.all_found:
            lam = self._impulse_lam(found, len(y)) if options.lam is None else options.lam
            x, said = self._by_tv(tv._replace(fidelity="l1"), y, mask, lam)
            if self.networks is None:
                return x, [noise, *said, *self._blur(0)]
            mask = (mask > 0) & ~outliers(y, x, self.psf)
        x, said = self._by_l2(tv, y, mask.to(y.dtype), step)
        return x, [noise, *said]

    def _cameras(self, seen: Tensor) -> list[Camera]:
        """One for each channel, if the noise is that of photons."""
        options = self.options
        if not options.poisson and (options.sigma or options.lam is not None):
            return []
        samples = (channel[pieces.brightest(channel)] for channel in seen.split(1))
        cameras = [camera_of(sample.flatten(0, -3)) for sample in samples]
        microscope = self.psf is not None and self.psf.ndim == 3 and len(self.psf) > 1
        plain = all(camera.plain for camera in cameras)
        return cameras if options.poisson or microscope or plain else []

    def _as_counts(
        self, tv: Variation, y: Tensor, mask: Tensor | None, step: float, cameras: list[Camera]
    ) -> Outcome:
        gains, zeros, _ = y.new_tensor(cameras).T.view(3, -1, *[1] * (y.ndim - 1))
        counts = (y - zeros).div_(gains).clamp_(min=0)
        gain, zero = (value / (step or 1) for value in cameras[0][:2])  # in the file's levels
        noise, lam = f"photon noise (gain {gain:.3g}, zero {zero:.4g})", self.options.lam
        tv, passed = self._weakened(tv, _seen(counts, mask), float(counts.nanmean().sqrt()))
        if self.networks is not None:
            x, said = self._by_network(tv, counts, photon_weights(counts, mask), 1.0)
        else:
            chosen = tv.rule(_seen(counts, mask), None) if lam is None else lam
            x, said = self._by_tv(tv, counts, mask, chosen)
        return x.mul_(gains).add_(zeros), [noise, *said, *self._blur(passed)]

    def _by_l2(self, tv: Variation, y: Tensor, mask: Tensor | None, step: float) -> Outcome:
        options = self.options
        seen = _seen(y, mask)
        sample = seen if y.ndim == 3 else seen[pieces.brightest(seen)].flatten(0, 1)
        sigma = options.sigma or _white_noise(sample, step)
        if self.psf is not None and not options.sigma:
            sigma = float(with_compression(y.new_tensor([sigma]), _sample(sample)[None]))
        tv, passed = self._weakened(tv, seen, max(sigma, step / math.sqrt(12)))
        exact = options.impulse and tv.psf is None and not options.sigma and _is_grain(sigma, y)

        if self.networks is not None:
            noise = 0.0 if exact else _with_errors(sigma, sample, tv.psf, step)
            x, said = self._by_network(tv, y, mask, noise)
        else:
            lam = options.lam
            if lam is None:
                lam = tv.rule(seen, _with_errors(sigma, sample, tv.psf, step))
            x, said = self._by_tv(tv, y, mask, lam)
            x = torch.where(seen.isnan(), x, y) if exact else x
        return x, [self._noise(sigma), *said, *self._blur(passed)]

    def _by_tv(self, tv: Variation, y: Tensor, mask: Tensor | None, lam: Tensor | float) -> Outcome:
        lam = torch.as_tensor(lam, dtype=y.dtype)
        x = tv.solve(*_without_wide_holes(y, mask), lam)
        if not lam.any() and tv.psf is None and mask is not None:
            x = torch.where(mask > 0, y, x)
        coupled = ["channels coupled"] * (len(y) > 1 and tv.fidelity != "poisson")
        return x, [f"lam {float(lam.flatten()[0]):.3g}", f"group size {tv.group_size}", *coupled]

    def _by_network(self, tv: Variation, y: Tensor, mask: Tensor | None, sigma: float) -> Outcome:
        net = cast(Networks, self.networks).choice(_seen(y, mask))
        x = tv.in_pieces(partial(restore_with, net, tv.psf, sigma), y, mask)
        return x, [f"OGSNet {net.name}"]

    def _weakened(self, tv: Variation, seen: Tensor, sigma: float) -> tuple[Variation, float]:
        if tv.psf is None or seen.ndim == 4 or self.options.lam is not None:
            return tv, 0.0
        passed = unblurred_share(seen, tv.psf, sigma)
        return tv._replace(psf=weakened(tv.psf, passed)), passed

    def _blur(self, passed: float) -> list[str]:
        if self.psf is None:
            return []
        weakening = f"weakened by {passed:.0%} since the image is sharper than that"
        size = "blur " + "x".join(map(str, reversed(self.psf.shape)))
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

    def _weights(self, y: Tensor) -> Tensor | None:
        """The user's mask, and zero in the gaps."""
        if self.mask is not None and self.mask.shape != y.shape[-2:]:
            height, width = self.mask.shape
            rows, columns = y.shape[-2:]
            raise Refusal(f"the mask is {width}x{height}, but the image is {columns}x{rows}")
        mask = None if self.mask is None else self.mask.to(y.dtype).expand_as(y[:1])
        if not (finite := y.isfinite()).all():
            mask = finite.to(y.dtype) * (1 if mask is None else mask)
            if not mask.any():
                raise Refusal("the mask hides all the finite values")
        return mask


def _seen(y: Tensor, mask: Tensor | None) -> Tensor:
    return y if mask is None else y.masked_fill(mask == 0, torch.nan)


def _with_errors(sigma: float, seen: Tensor, psf: Tensor | None, step: float) -> float:
    """The noise, with what rounding and an inexact blur amount to."""
    contrast = float(seen[seen.isfinite()].std(correction=0))
    sigma = max(sigma, step / math.sqrt(12), _LEAST_NOISE * contrast)
    return sigma if psf is None or psf.ndim == 3 else with_doubt(sigma, seen, psf)


def _sample(y: Tensor) -> Tensor:
    for axis in (1, 2):
        tiles = y.split(_SAMPLE_TILE, axis)
        y = torch.cat(tiles[:: math.ceil(y.shape[axis] / _SAMPLE_SIDE)], axis)
    return y


def _without_wide_holes(y: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
    finite = y.isfinite()
    if mask is None or y.ndim == 4 or finite.all():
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
