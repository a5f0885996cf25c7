"""Whether what a denoiser has removed from tiles ``(N, S, S)`` looks like noise.

Noise is either independent from pixel to pixel, as photons are, or close to Gaussian. Its spectrum
is smooth, and does not rise with the frequency. Each limit lies at the edge of what real and
simulated cameras and microscopes give.
"""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

_MOST_IN_PEAKS = 0.21  # of the power
_BLOCK = 8  # frequencies a side, whose median is their background
_PEAK = 12  # times the background
_LEAST_CORRELATION = -0.15
_INDEPENDENT = (-0.12, 0.08)  # Neighbours are, between these correlations.
_MOST_SKEWNESS = 0.34
_LEAST_SPREAD = -1.35

# Of the kurtosis's excess.
_FLATTEST = -0.4
_SPOTTIEST_IF_EVEN = 0.45
_SPOTTIER_IF_PATCHY = 4.55  # A camera's noise is stronger in some places than in others.

_CELL = 16  # pixels a side
_FEWEST_CELLS = 9
_MOSTLY = 0.9
_EVEN = 0.16  # Below this unevenness, what is removed is as strong in every cell.
_PATCHY = 0.26

# Of the slopes of the data's spectrum. Independent pixels make it level toward its end.
_RINGS = (0.2, 0.33, 0.5, 1.0)  # cycles in a pixel
_LEVEL = 0.45
_RISING = 0.15
_FALLING = -1.4
_SLOPE_ERROR = 0.46  # the standard error for white noise, times the root of the number of cells
_BEYOND_CHANCE = 3.5  # standard errors


class Fault(NamedTuple):
    name: str
    noise_share: float = 1.0  # the most of the removed power that can be noise


class Slopes(NamedTuple):
    """The logarithms of the data's power in the two highest rings, each over the one below."""

    below: float = 0.0
    top: float = 0.0
    by_chance: float = 0.0  # the steepest that white noise shows in so few cells


class Removal(NamedTuple):
    """Tiles ``(N, S, S)``."""

    data: Tensor
    removed: Tensor  # in units of the noise
    counted: Tensor

    def unevenness(self) -> float:
        """The deviation of the logarithm of the removed power, from cell to cell."""
        powers = self._cells(self.removed, step=_CELL).square().mean((1, 2))
        return float(powers.log().std()) if len(powers) >= _FEWEST_CELLS else math.inf

    def spread_of_sizes(self) -> float:
        """In a typical cell, the kurtosis's excess less the skewness squared.

        By Pearson's inequality it is at least −2, and that just for two values. Gaussian noise and
        photons have 0, and uniform noise −1.2. A small image is taken as one cell.
        """
        cells = self._cells(self.removed, step=_CELL).flatten(1)
        if len(cells) < _FEWEST_CELLS:
            cells = self.removed[self.counted][None]
        z = (cells - cells.mean(1, keepdim=True)) / cells.std(1, correction=0, keepdim=True)
        return float((z.pow(4).mean(1) - 3 - z.pow(3).mean(1).square()).nanmedian())

    def slopes(self) -> Slopes:
        cells = self._cells(self.data, step=_CELL // 2)
        if not len(cells):
            return Slopes()
        bell = torch.hann_window(_CELL + 2, periodic=False, dtype=cells.dtype, device="cpu")[1:-1]
        bell = torch.outer(bell, bell)
        means = (cells * bell).sum((1, 2), keepdim=True) / bell.sum()
        power = torch.fft.fft2((cells - means) * bell).abs().square()
        frequency = torch.fft.fftfreq(_CELL, device="cpu")
        radii = torch.hypot(frequency, frequency[:, None])
        rings = [(low < radii) & (radii <= high) for low, high in itertools.pairwise(_RINGS)]
        powers = torch.stack([power[:, ring].mean(1) for ring in rings])
        below, top = powers.log().diff(dim=0).nanmedian(1).values.nan_to_num().tolist()
        return Slopes(below, top, _BEYOND_CHANCE * _SLOPE_ERROR / math.sqrt(len(cells)))

    def further_fall(self) -> float:
        """The factor by which the data's power would fall in one more ring. Noise levels it off."""
        below, top, _ = self.slopes()
        levelling = max(top - below, 0)
        return math.exp(min(top + levelling, 0))

    def _cells(self, tiles: Tensor, step: int) -> Tensor:
        """Those that mostly count."""
        cells, marks = (
            x.unfold(1, _CELL, step).unfold(2, _CELL, step).flatten(0, 2)
            for x in (tiles, self.counted)
        )
        return cells[marks.float().mean((1, 2)) > _MOSTLY]


def fault_of(removal: Removal) -> Fault | None:
    """How it is unlike noise, if it is."""
    _, removed, counted = removal
    values = removed[counted]
    deviation = values.std(correction=0)
    if not deviation > 0:
        return None
    z = (removed - values.mean()) / deviation * counted

    def mean(x: Tensor) -> float:
        return float(x.sum()) / len(values)

    def correlation(down: int, across: int) -> float:
        turned = z.roll((down, across), (1, 2)) + z.roll((across, -down), (1, 2))
        return mean(z * turned) / 2

    in_peaks = _share_in_peaks(z)
    chance = 2 / len(values) ** 0.5  # of a correlation
    nearest = correlation(0, 1)
    below, top, by_chance = removal.slopes()
    level = abs(top) < max(_LEVEL, by_chance) and below < max(_RISING, by_chance)
    independent = level and _INDEPENDENT[0] - chance < nearest < _INDEPENDENT[1] + chance
    patchiness = min(max((removal.unevenness() - _EVEN) / (_PATCHY - _EVEN), 0), 1)
    skewness, kurtosis = mean(z.pow(3)), mean(z.pow(4)) - 3
    if in_peaks > _MOST_IN_PEAKS:
        return Fault("periodic", noise_share=1 - in_peaks)
    if min(nearest, correlation(1, 1), correlation(0, 2)) < _LEAST_CORRELATION - chance:
        return Fault("alternating")
    if not independent and abs(skewness) > _MOST_SKEWNESS:
        return Fault("one-sided")
    if not independent and kurtosis > _SPOTTIEST_IF_EVEN + patchiness * _SPOTTIER_IF_PATCHY:
        return Fault("spotty")
    if removal.spread_of_sizes() < _LEAST_SPREAD:
        return Fault("of too even a size")
    if not independent and kurtosis - skewness**2 < _FLATTEST:
        return Fault("of too even a size")
    if patchiness == 0 and level and below < _FALLING:
        return Fault("a smooth texture above white noise")
    return None


def _share_in_peaks(z: Tensor) -> float:
    """A peak stands above the frequencies around it, and above the others of its wavelength."""
    side = z.shape[1]
    bell = torch.hann_window(side, dtype=z.dtype, device=z.device)
    power = torch.fft.fft2(z * torch.outer(bell, bell)).abs().square()
    power = power.roll((_BLOCK // 2, _BLOCK // 2), (1, 2))  # The lowest are amid a block.
    frequency = torch.fft.fftfreq(side, 1 / side, device=z.device).roll(_BLOCK // 2)
    rings = torch.hypot(frequency, frequency[:, None]).round().long().clamp(max=side // 2)
    of_ring = torch.stack([power[:, rings == ring].median() for ring in range(side // 2 + 1)])

    def in_blocks(x: Tensor) -> Tensor:
        return x.unfold(-2, _BLOCK, _BLOCK).unfold(-2, _BLOCK, _BLOCK).flatten(-2)

    blocks = in_blocks(power)
    around = blocks.median(-1, keepdim=True).values
    background = around.maximum(in_blocks(of_ring[rings]))
    return float(blocks[blocks > _PEAK * background].sum() / blocks.sum())
