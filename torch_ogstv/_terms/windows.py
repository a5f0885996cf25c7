"""Sums over sliding windows on the spatial axes of a field."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .fields import SPACE, add_up, padded, per_sample


class Windows(NamedTuple):
    """Every window of a given size that overlaps a volume.

    ``weights (B, *size)`` are the *squared* group weights; ``None`` stands for ones. Along an axis
    of length ``n`` there are ``n + size - 1`` windows. If ``circular``, the first ``size - 1`` of
    them repeat the last.
    """

    size: Sequence[int]
    weights: Tensor | None
    circular: bool

    @property
    def single(self) -> bool:
        """Whether each window holds one place, so that no two overlap."""
        return max(self.size) == 1

    def repeated(self, times: int) -> "Windows":
        """The windows for a batch in which each sample has become this many."""
        if self.weights is None:
            return self
        return self._replace(weights=self.weights.repeat_interleave(times, 0))

    def collect(self, samples: Tensor) -> Tensor:
        """For each window, the weighted sum of its samples."""
        return self._correlate(self._extend(samples), self.weights)

    def spread(self, windows: Tensor) -> Tensor:
        """For each sample, the weighted sum over the windows that hold it."""
        flipped = None if self.weights is None else self.weights.flip(1, 2, 3)
        return self._correlate(windows, flipped)

    def distinct(self, windows: Tensor) -> Tensor:
        """Drop the repeated windows."""
        if not self.circular:
            return windows
        depth, height, width = self.size
        return windows[..., depth - 1 :, height - 1 :, width - 1 :]

    def taps(self, windows: Tensor) -> list[Tensor]:
        """For each place in the window, the value of the window that has each sample there."""
        return self._shifts(windows)[::-1]

    def _extend(self, samples: Tensor) -> Tensor:
        """Add a rim of ``size - 1`` on every side."""
        if not self.circular:
            return padded(samples, [k - 1 for k in reversed(self.size) for _ in range(2)])
        for axis, k in zip(SPACE, self.size, strict=True):
            n = samples.shape[axis]
            if k > 1:
                index = torch.arange(1 - k, n + k - 1, device=samples.device) % n
                samples = samples.index_select(axis, index)
        return samples

    def _shifts(self, x: Tensor) -> list[Tensor]:
        """For each place in the window, what lies there in each window that fits inside ``x``."""
        nz, ny, nx = (n - k + 1 for n, k in zip(x.shape[2:], self.size, strict=True))
        offsets = itertools.product(*[range(k) for k in self.size])
        return [x[..., i : i + nz, j : j + ny, k : k + nx] for i, j, k in offsets]

    def _correlate(self, x: Tensor, weights: Tensor | None) -> Tensor:
        if weights is not None:
            taps = zip(weights.flatten(1).unbind(1), self._shifts(x), strict=True)
            return add_up([per_sample(weight, x) * shifted for weight, shifted in taps])
        # A box is summed one axis at a time.
        for axis, k in zip(SPACE, self.size, strict=True):
            x = add_up([x.narrow(axis, i, x.shape[axis] - k + 1) for i in range(k)])
        return x
