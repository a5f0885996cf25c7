"""Whether what a denoiser has removed from tiles ``(N, S, S)`` looks like noise.

Noise is either independent from pixel to pixel, as photons are, or close to Gaussian. Its spectrum
is smooth, and does not rise with the frequency. Each limit lies at the edge of what real and
simulated cameras and microscopes give.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_MOST_IN_PEAKS = 0.21  # of the power
_BLOCK = 8  # frequencies a side, whose median is their background
_PEAK = 12  # times the background
_LEAST_CORRELATION = -0.15
_INDEPENDENT = 0.08  # Neighbours are, below this correlation.
_MOST_SKEWNESS = 0.34

# Of the kurtosis's excess.
_FLATTEST_IF_INDEPENDENT = -1.4  # Uniform noise has −1.2, and a picture of two values −2.
_FLATTEST = -0.4
_SPOTTIEST = 5.0


class Fault(NamedTuple):
    name: str
    noise_share: float = 1.0  # the most of the removed power that can be noise


def fault_of(removed: Tensor, counted: Tensor) -> Fault | None:
    """How it is unlike noise, if it is. It is in units of the noise, and counts where marked."""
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
    chance = 1.5 / len(values) ** 0.5  # of a correlation
    nearest = correlation(0, 1)
    independent = nearest < _INDEPENDENT + chance
    kurtosis = mean(z.pow(4)) - 3
    if in_peaks > _MOST_IN_PEAKS:
        return Fault("periodic", noise_share=1 - in_peaks)
    if min(nearest, correlation(1, 1), correlation(0, 2)) < _LEAST_CORRELATION - chance:
        return Fault("alternating")
    if not independent and abs(mean(z.pow(3))) > _MOST_SKEWNESS:
        return Fault("one-sided")
    if not independent and kurtosis > _SPOTTIEST:
        return Fault("spotty")
    if kurtosis < (_FLATTEST_IF_INDEPENDENT if independent else _FLATTEST):
        return Fault("of too even a size")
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
