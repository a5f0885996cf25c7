"""The noise level by which a default call is judged."""

from typing import NamedTuple

import torch
from torch import Tensor

LEAST_ROUNDINGS = 256  # in a noise level, of which a converged result may move by a hundredth
NOISE_UNDER_IMPULSES = 1 / 4  # of its estimate, which they raise
FINEST = 1 / 8  # of the noise level, for a result that is all but flat


class Gauge(NamedTuple):
    """What that level follows from. All but ``origin`` are ``(B,)``.

    Attributes:
        noise: with the next four, from the data's `Statistics`.
        pull: about how far ``lam`` can move a value. It is ``None`` if the data does not show its
            noise, and the level is then the `finest`.
        gain: of a blur, which the level is divided by.
        per_contrast: the noise that clean data is taken to have.
        order: of the differences that a signal's penalty takes; zero for any other problem.
        factor: on the level.
    """

    noise: Tensor
    deviation: Tensor
    outlier_ratio: Tensor
    origin: Tensor
    reach: Tensor
    pull: Tensor | None
    gain: Tensor | None
    per_contrast: float
    order: int = 0
    factor: float = 1.0

    def level(self) -> Tensor:
        """In the units of ``x``.

        A signal's result averages over longer stretches as ``lam`` grows, and keeps less noise.
        They are about ``(lam / noise)²`` long for TV, and ``(lam / noise)^⅔`` for a trend.
        """
        if self.pull is None:
            return self.finest()
        level = self.noise.maximum(self.pull.minimum(self._clean()))
        level = level / self.outlier_ratio.clamp(1, 2)  # Outliers drift on slowly.
        if self.order:
            share = (level / self.pull).pow(1 / (2 * self.order - 1)).nan_to_num(1).clamp(max=1)
            level = (share * level).clamp(self.finest(), level)
        level = level if self.factor == 1 else self.factor * level
        return level if self.gain is None else level / self.gain

    def finest(self) -> Tensor:
        largest = self.reach.maximum(self.origin.abs().flatten(1).amax(1))
        return self._clean().maximum(LEAST_ROUNDINGS * torch.finfo(largest.dtype).eps * largest)

    def _clean(self) -> Tensor:
        return self.per_contrast * self.deviation / self.outlier_ratio
