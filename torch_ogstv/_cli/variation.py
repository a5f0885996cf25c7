"""The command's one call of OGS-TV, on an image ``(C, H, W)`` or a volume ``(C, D, H, W)``."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import functional as F
from .._estimation.camera import noise_of_counts
from .._problems import pieces

_VOLUME_MARGIN = 12
_VOLUME_STEPS = 300  # under a blur. After these, little but what lies beyond the edge still moves.


class Variation(NamedTuple):
    device: torch.device
    group_size: int
    psf: Tensor | None
    fidelity: str = "l2"
    axis_weights: tuple[float, ...] | None = None
    whole: bool = False  # A hole may be wider than any margin, so a user's mask takes it whole.

    def rule(self, seen: Tensor, sigma: float | None) -> Tensor:
        """``lam``, for data with NaN in its gaps. Counts need no ``sigma``."""
        if seen.ndim == 4 or sigma is None:  # Their rules cost as much as many steps.
            seen = seen[pieces.brightest(seen)]
        noise = noise_of_counts(seen).to(self.device) if sigma is None else sigma
        mask = None if sigma is not None or seen.isfinite().all() else seen.isfinite()
        return self._call(F.suggest_lam, seen, mask, sigma=noise).cpu()

    def solve(self, y: Tensor, mask: Tensor | None, lam: Tensor) -> Tensor:
        iters = _VOLUME_STEPS if y.ndim == 4 and self.psf is not None else None

        def solve(y: Tensor, mask: Tensor | None = None) -> Tensor:
            return self._call(_apply, y, mask, lam=lam.to(self.device), iters=iters)

        return self.in_pieces(solve, y, mask)

    def in_pieces(self, solve: Callable[..., Tensor], y: Tensor, mask: Tensor | None) -> Tensor:
        def on_device(*parts: Tensor) -> Tensor:
            return solve(*(part.to(self.device) for part in parts))

        taps = (0,) * (y.ndim - 1) if self.psf is None else self.psf.shape
        if y.ndim == 3:
            side, margins = pieces.SIDE, [pieces.MARGIN + max(taps)] * 2
        else:  # The solve allows for light from beyond a piece, so its margin can be narrow.
            side, margins = pieces.VOLUME_SIDE, [_VOLUME_MARGIN + n // 4 for n in taps]
        operands = [y] if mask is None else [y, mask]
        return pieces.in_pieces(on_device, operands, max(y.shape) if self.whole else side, margins)

    def _call(
        self, call: Callable[..., Tensor], y: Tensor, mask: Tensor | None, **more: Any
    ) -> Tensor:
        y, counts = y.to(self.device), self.fidelity == "poisson"
        return call(
            F.ogstv2d if y.ndim == 3 else F.ogstv3d,
            y,
            group_size=self.group_size,
            couple_channels=not counts,
            axis_weights=self.axis_weights,
            psf=None if self.psf is None else self.psf.to(y),
            mask=None if mask is None else mask.to(y),
            fidelity=self.fidelity,
            bounds=(0, None) if counts and self.psf is not None else None,
            **more,
        )


def _apply(layer: Callable[..., Tensor], y: Tensor, **options: Any) -> Tensor:
    return layer(y, **options)
