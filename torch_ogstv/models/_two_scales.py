"""The ``"grey"`` and ``"rgb"`` networks: stages at two scales, which hand on what they have seen.

The image is held as its four phases, at half the size. The fine filters' coefficients lie on that
grid, and the coarse ones' on a grid of half that size again.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, pixel_shuffle, pixel_unshuffle

from .. import functional as F
from .._estimation.blind.bands import BANDS
from .._modules.storage import assign
from .._terms.colour import CHANNELS, from_opponent, opponent_deviations, to_opponent
from ._filters import OVERLAPS, PHASES, FilterBank, Mix

STAGES = 7
_FINE = 32  # filters; the time goes with their count
DETAILS = 16  # features on the fine grid
GRID = 4  # pixels to a coarse coefficient
_LEAST_RATIO = 0.03  # of the noise in one octave and channel to the usual noise
_FIRST_STEP_BACK = 0.1


class State(NamedTuple):
    x: Tensor
    details: Tensor
    context: Tensor


class Noise(NamedTuple):
    """In the unit of the image."""

    fine: Tensor | None  # at each coefficient; None if it is one everywhere
    coarse: Tensor | None
    shape: Tensor  # the logarithm of each octave's and channel's share, which is zero if white


@dataclass(frozen=True)
class TwoScales:
    """The design, which holds no weights itself."""

    name: str
    channels: int
    coarse: int  # filters
    context: int  # features on the coarse grid

    takes_spectrum = True

    @property
    def weights(self) -> str:
        return f"ogsnet-{self.name}.pt"

    def stages(self, group_size: int) -> nn.ModuleList:
        return nn.ModuleList(Stage(self, group_size) for _ in range(STAGES))

    def estimate(self, y: Tensor) -> Tensor:
        return F.noise_spectrum(y, opponent=self.channels == CHANNELS)

    def denoise(self, stages: nn.ModuleList, y: Tensor, sigma: Tensor) -> Tensor:
        """``sigma`` is ``(B, 1, 1, 1)``, of the shape of ``y``, or a spectrum; and above zero."""
        spectrum = sigma if sigma.ndim == 5 else _white_spectrum(sigma)
        return self.from_stages(self._run(stages, self.for_stages(y), spectrum))

    def for_stages(self, x: Tensor) -> Tensor:
        """In the channels that the stages work on."""
        return x if self.channels == 1 else to_opponent(x)

    def from_stages(self, x: Tensor) -> Tensor:
        return x if self.channels == 1 else from_opponent(x)

    def white_noise(self, like: Tensor) -> Noise:
        return Noise(None, None, like.new_zeros(like.shape[0], BANDS * self.channels, 1, 1))

    def first_state(self, phases: Tensor) -> State:
        batch, _, rows, columns = phases.shape
        return State(
            x=phases,
            details=phases.new_zeros(batch, DETAILS, rows, columns),
            context=phases.new_zeros(batch, self.context, rows // 2, columns // 2),
        )

    def _run(self, stages: nn.ModuleList, y: Tensor, spectrum: Tensor) -> Tensor:
        """``spectrum`` is ``(B, BANDS, C, H, W)`` or, for even white noise, ``(B, 1, 1, 1, 1)``."""
        height, width = y.shape[2:]
        widths = (0, -width % GRID, 0, -height % GRID)
        unit = spectrum[:, :2].mean((1, 2, 3, 4)).view(-1, 1, 1, 1)
        if spectrum.shape[1] == 1:
            noise = self.white_noise(y)
        else:
            noise = _noise_on_grids(pad(spectrum.flatten(1, 2), widths, mode="replicate") / unit)

        centred = (y - y.mean((2, 3), keepdim=True)) / unit
        data = pixel_unshuffle(pad(centred, widths, mode="replicate"), 2)
        state = self.first_state(data)
        for stage in stages:
            state = stage(state, data, noise)
        return y + unit * pixel_shuffle(state.x - data, 2)[..., :height, :width]


def _white_spectrum(sigma: Tensor) -> Tensor:
    if sigma.shape[1:] == (1, 1, 1):
        return sigma[:, None]
    if sigma.shape[1] == CHANNELS:
        sigma = opponent_deviations(sigma)
    return sigma[:, None].expand(-1, BANDS, -1, -1, -1)


def _noise_on_grids(spectrum: Tensor) -> Noise:
    """Each scale takes the RMS over the channels and over the two octaves that it mostly sees."""

    def level(variances: Tensor, first: int) -> Tensor:
        octaves = variances.unflatten(1, (BANDS, -1))[:, first : first + 2]
        return octaves.mean((1, 2))[:, None].sqrt()

    fine = pooled(spectrum.square() + torch.finfo(torch.float32).eps)
    coarse = pooled(fine)
    ratios = coarse.sqrt() / level(coarse, 0)
    return Noise(level(fine, 0), level(coarse, 1), ratios.clamp(min=_LEAST_RATIO).log())


class Stage(nn.Module):
    """Energies at both scales update the features, which set each shrinkage's map of ``lam``."""

    def __init__(self, design: TwoScales, group_size: int) -> None:
        super().__init__()
        self.fine = FilterBank(design.channels, _FINE, DETAILS, group_size)
        self.coarse = FilterBank(design.channels, design.coarse, design.context, group_size)
        self.recall = Mix(DETAILS, DETAILS, bias=False)
        self.gather = Mix(DETAILS, design.context, bias=False)
        self.from_noise = Mix(BANDS * design.channels, design.context, bias=False)
        self.neighbours = nn.Conv2d(design.context, design.context, 3, padding=1)
        self.scatter = Mix(design.context, DETAILS, bias=False)
        self.step_back = nn.Parameter(torch.empty(design.channels * PHASES))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        assign(self.step_back, torch.full(self.step_back.shape, _FIRST_STEP_BACK))

    def forward(self, state: State, y: Tensor, noise: Noise) -> State:
        x = state.x
        fine, details = self.fine.analyse(x, noise.fine)
        coarse, news = self.coarse.analyse(_halved(x), noise.coarse, onto=state.context)

        details = self.recall(state.details, onto=details)
        news = self.gather(pooled(details), onto=news)
        # Sums are taken in place, because a new tensor costs more than the arithmetic.
        # White noise adds zero, but in training every weight has to get a gradient.
        trains = torch.is_grad_enabled() and self.from_noise.weight.requires_grad
        if noise.fine is not None or trains:
            news += self.from_noise(noise.shape)
        context = self._spread(news.relu_())
        context += state.context
        _add_to_blocks(details, self.scatter(context))
        details.relu_()

        x = torch.lerp(x, y, self.step_back.view(-1, 1, 1).to(x.dtype))
        x.add_(self.fine.change(fine, details), alpha=1 / OVERLAPS)
        _add_doubled(x, self.coarse.change(coarse, context), 1 / OVERLAPS)
        return State(x, details, context)

    def _spread(self, x: Tensor) -> Tensor:
        """In the type of the data, whatever that of the weights."""
        weight, bias = (parameter.to(x.dtype) for parameter in self.neighbours.parameters())
        return F.filter_bank(x, weight).add_(bias[:, None, None])


def _halved(phases: Tensor) -> Tensor:
    """The phases of the image at half the size, scaled so that white noise keeps its level."""
    image = phases.unflatten(1, (-1, PHASES)).sum(2) / 2
    return torch.stack(_phases_of(image), 2).flatten(1, 2)


def _phases_of(image: Tensor) -> list[Tensor]:
    """As views. Stacking them takes half the time of ``pixel_unshuffle`` on a CPU."""
    return [image[..., row::2, column::2] for row in (0, 1) for column in (0, 1)]


def _add_doubled(phases: Tensor, halved: Tensor, factor: float) -> None:
    """By the transpose of `_halved`."""
    phases.unflatten(1, (-1, PHASES)).add_(pixel_shuffle(halved, 2)[:, :, None], alpha=factor / 2)


def pooled(x: Tensor) -> Tensor:
    """Means of 2×2. Unlike ``avg_pool2d``, it does not save ``x``, which may then change."""
    if not x.is_cpu:  # A CPU is slow along an axis of two.
        means = x.reshape(-1, 2, x.shape[-1] // 2, 2).mean((1, 3))
        return means.view(*x.shape[:-2], x.shape[-2] // 2, x.shape[-1] // 2)
    rows = x[..., ::2, :] + x[..., 1::2, :]
    return (rows[..., ::2] + rows[..., 1::2]) / 4


def _add_to_blocks(fine: Tensor, coarse: Tensor) -> None:
    """Each coarse value to its 2×2 fine ones. As in `pooled`, a CPU takes slices."""
    blocks = fine.unflatten(3, (-1, 2)).unflatten(2, (-1, 2))
    for part in (blocks[..., :1], blocks[..., 1:]) if fine.is_cpu else (blocks,):
        part.add_(coarse[:, :, :, None, :, None])
