"""One scale of a stage: filter, shrink in overlapping groups, and return what was shrunk away."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pixel_unshuffle

from .. import functional as F
from .._modules.layers import OGSShrink2d
from .._modules.storage import assign
from .._problems.checks import vouch_positive
from ._cosines import SIDE, cosine_patches

PHASES = 4  # A 6×6 filter at stride two is a 3×3 filter on the four phases, which runs faster.
OVERLAPS = (SIDE // 2) ** 2  # how many places of a filter cover a pixel

_COUPLED = 2  # filters in a group
_COLOUR_HANDICAP = 6  # on the squared frequency, in ranking the cosines to start from

# These are in units of the noise.
_ENERGY_FLOOR = 0.2
_LARGEST_LAM = 8.0
_FIRST_LOGIT = -2.4


class Analysis(NamedTuple):
    filters: Tensor
    coefficients: Tensor  # in units of the noise
    noise: Tensor | None


class Mix(nn.Linear):
    """A 1×1 convolution, with the options of `mix_channels`."""

    def forward(self, input: Tensor, onto: Tensor | None = None, **options: float) -> Tensor:
        return F.mix_channels(input, self.weight, self.bias, onto=onto, **options)


class FilterBank(nn.Module):
    """Its filters sum to zero in each channel, so an offset changes nothing.

    A group is a window of places in a pair of filters. With a ``group_size`` of one it is a lone
    coefficient, and the shrinkage is a soft threshold.
    """

    def __init__(self, channels: int, count: int, features: int, group_size: int) -> None:
        super().__init__()
        self.members = _COUPLED if group_size > 1 else 1  # filters in a group; pickles name it
        self.filters = nn.Parameter(torch.empty(count, channels * PHASES, 3, 3))
        self.gains = nn.Parameter(torch.empty(count))
        self.from_energy = Mix(count, features)
        self.to_lam = Mix(features, count // self.members)
        self.shrink = OGSShrink2d(
            group_size=group_size,
            group_weights=_peaked(group_size),
            couple_channels=True,
            iters=1,
            learn="group_weights" if group_size > 1 else (),
        )
        self.reset_parameters()

    def reset_parameters(self) -> None:
        count, phases = self.filters.shape[:2]
        assign(self.filters, _lowest_cosines(phases // PHASES, count))
        assign(self.gains, torch.ones(count))
        assign(self.to_lam.bias, torch.full(self.to_lam.bias.shape, _FIRST_LOGIT))

    def analyse(
        self, phases: Tensor, noise: Tensor | None, onto: Tensor | None = None
    ) -> tuple[Analysis, Tensor]:
        """And the features of the coefficients' energy, added ``onto`` any others."""
        by_channel = self.filters.to(phases.dtype).unflatten(1, (-1, PHASES))
        filters = (by_channel - by_channel.mean((2, 3, 4), keepdim=True)).flatten(1, 2)
        coefficients = F.filter_bank(phases, filters, replicate=True)
        if noise is not None:
            coefficients = coefficients / noise
        features = self.from_energy(coefficients, onto, floor=_ENERGY_FLOOR)
        return Analysis(filters, coefficients, noise), features

    def change(self, analysis: Analysis, features: Tensor) -> Tensor:
        """`OVERLAPS` times what shrinking adds to the phases. The ``features`` set its ``lam``."""
        filters, coefficients, noise = analysis
        lam = self.to_lam(features, top=_LARGEST_LAM)[:, :, None]
        vouch_positive(lam)
        groups = coefficients.unflatten(1, (-1, self.members))
        change = self.shrink(groups, lam).flatten(1, 2).sub_(coefficients)
        if noise is not None:
            change = change * noise
        filters = filters.to(change.dtype) * self.gains.view(-1, 1, 1, 1).to(change.dtype)
        return F.filter_bank(change, filters.flip(2, 3).transpose(0, 1))


def _peaked(side: int) -> list[list[float]]:
    taps = [0.5 ** abs(index - (side - 1) / 2) for index in range(side)]
    return [[down * across for across in taps] for down in taps]


def _lowest_cosines(channels: int, count: int) -> Tensor:
    """Each acts on one channel. The colour differences, which hold less, get fewer."""
    patches = cosine_patches(torch.empty(0)).view(-1, 1, SIDE, SIDE)
    ranked = sorted(
        (
            (index // SIDE) ** 2 + (index % SIDE) ** 2 + _COLOUR_HANDICAP * bool(channel),
            channel,
            index,
        )
        for channel in range(channels)
        for index in range(1, len(patches))
    )
    filters = torch.zeros(count, channels, SIDE, SIDE)
    for number, (_, channel, index) in enumerate(ranked[:count]):
        filters[number, channel] = patches[index, 0]
    return pixel_unshuffle(filters, 2)
