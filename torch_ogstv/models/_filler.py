"""A network that fills gaps: a few passes through a denoiser's stages, each held to the data.

It starts as plug-and-play ADMM with the denoiser's weights, and is then trained as a whole. Images
are held as their four phases, as in the stages.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, pixel_shuffle, pixel_unshuffle

from ._filters import PHASES, Mix
from ._two_scales import DETAILS, GRID, State, TwoScales, pooled

_PASSES = 6
_GROUP_SIZE = 3
_LAG = 4  # pixels. So far apart, differences hardly depend on how much was filled in.
_FIRST_LEVELS = (2.0, 0.4)  # of the first pass and the last, over the contrast
_LEAST_CONTRAST = 1e-6  # for data of order one
_TINY = 1e-20


class _Data(NamedTuple):
    """In units of the contrast."""

    y: Tensor
    weights: Tensor
    sigma: Tensor


class _Progress(NamedTuple):
    state: State  # with its x in the data's channels and units
    change: Tensor  # what the last pass made
    unit: Tensor  # the noise that it took the image to have


class Pass(nn.Module):
    """What differs from one pass to the next."""

    def __init__(self, design: TwoScales, stages: int, level: float) -> None:
        super().__init__()
        # Of the contrast, and of the noise.
        self.log_levels = nn.Parameter(torch.tensor([math.log(level), 0.0]))
        self.log_rho = nn.Parameter(torch.zeros(1))
        self.momenta = nn.Parameter(torch.tensor([-0.5, 0.0]))  # where it is seen, and in the gaps
        self.holds = nn.Parameter(torch.ones(stages))  # how far each stage goes back to the data
        self.carry_details = nn.Parameter(torch.zeros(DETAILS, 1, 1))
        self.carry_context = nn.Parameter(torch.zeros(design.context, 1, 1))
        self.details_of_gaps = Mix(design.channels * PHASES, DETAILS)
        self.context_of_gaps = Mix(design.channels * PHASES, design.context)
        for parameter in (*self.details_of_gaps.parameters(), *self.context_of_gaps.parameters()):
            nn.init.zeros_(parameter)
        self.design = design

    def forward(self, stages: nn.ModuleList, earlier: _Progress, data: _Data) -> _Progress:
        design = self.design
        of_contrast, of_noise = self.log_levels.to(data.y.dtype).exp()
        unit = torch.hypot(of_contrast, of_noise * data.sigma)
        trust = _trust(data, self.log_rho, unit)
        where_seen, in_gaps = self.momenta
        x, details, context = earlier.state
        start = torch.lerp(
            x + in_gaps * earlier.change, data.y + where_seen * earlier.change, trust
        )

        anchor = design.for_stages(start / unit)
        state = State(
            x=anchor,
            details=self.details_of_gaps(1 - trust, onto=self.carry_details * details),
            context=self.context_of_gaps(pooled(1 - trust), onto=self.carry_context * context),
        )
        white = design.white_noise(anchor)
        for stage, hold in zip(stages, self.holds, strict=True):
            state = stage(state, anchor, white)
            back = design.for_stages(trust * design.from_stages(anchor - state.x))
            state = state._replace(x=state.x + hold * back)
        x = unit * design.from_stages(state.x)
        return _Progress(state._replace(x=x), x - start, unit)


class Filler(nn.Module):
    def __init__(self, design: TwoScales) -> None:
        super().__init__()
        self.design = design
        self.stages = design.stages(_GROUP_SIZE)
        first, last = _FIRST_LEVELS
        levels = (first * (last / first) ** (k / (_PASSES - 1)) for k in range(_PASSES))
        self.passes = nn.ModuleList(Pass(design, len(self.stages), level) for level in levels)
        self.log_rho = nn.Parameter(torch.full((1,), 4.0))  # of the last data step

    def forward(self, y: Tensor, weights: Tensor, sigma: Tensor) -> Tensor:
        """``y (B, C, H, W)`` is smooth in its gaps, where the ``weights`` of its shape are zero.

        ``sigma (B, 1, 1, 1)`` is the noise where they are one.
        """
        height, width = y.shape[2:]
        widths = (0, -width % GRID, 0, -height % GRID)
        mean, contrast = y.mean((2, 3), keepdim=True), contrast_of(y)
        data = _Data(
            y=pixel_unshuffle(pad((y - mean) / contrast, widths, mode="replicate"), 2),
            weights=pixel_unshuffle(pad(weights, widths), 2),
            sigma=sigma / contrast,
        )
        progress = _Progress(self.design.first_state(data.y), torch.zeros_like(data.y), contrast)
        for each in self.passes:
            progress = each(self.stages, progress, data)
        x = torch.lerp(progress.state.x, data.y, _trust(data, self.log_rho, progress.unit))
        return mean + contrast * pixel_shuffle(x, 2)[..., :height, :width]


def contrast_of(y: Tensor) -> Tensor:
    """The mean size of the differences over a few pixels, as ``(B, 1, 1, 1)``, and above zero."""
    ahead = pad(y, (0, _LAG, 0, _LAG), mode="replicate")
    sizes = (ahead[..., _LAG:, :-_LAG] - y).abs() + (ahead[..., :-_LAG, _LAG:] - y).abs()
    return sizes.mean((1, 2, 3), keepdim=True) / 2 + _LEAST_CONTRAST


def _trust(data: _Data, log_rho: Tensor, unit: Tensor) -> Tensor:
    """The data's share in ADMM's data step."""
    return data.weights / (data.weights + log_rho.exp() * (data.sigma / unit).square() + _TINY)
