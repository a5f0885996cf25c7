"""The ``"grey"`` and ``"rgb"`` networks: stages at two scales, which hand on what they have seen.

The image is held as its four phases, at half the size. The fine filters' coefficients lie on that
grid, and the coarse ones' on a grid of half that size again.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, conv2d, pad, pixel_shuffle, pixel_unshuffle

from .._estimation.blind.bands import BANDS
from .._modules.storage import assign
from ._filters import PHASES, FilterBank, Mix

_GRID = 4  # pixels to a coarse coefficient
_LEAST_RATIO = 0.03  # of the noise in one octave and channel to the usual noise
_FIRST_STEP_BACK = 0.1


class Sizes(NamedTuple):
    channels: int
    stages: int
    fine: int  # filters
    coarse: int
    details: int  # features on the fine grid
    context: int  # and on the coarse one


class State(NamedTuple):
    x: Tensor
    details: Tensor
    context: Tensor


class Noise(NamedTuple):
    """In the unit of the image."""

    fine: Tensor | None  # at each coefficient; None if it is one everywhere
    coarse: Tensor | None
    shape: Tensor  # the logarithm of each octave's and channel's share, which is zero if white


def stages(sizes: Sizes, group_size: int) -> nn.ModuleList:
    return nn.ModuleList(Stage(sizes, group_size) for _ in range(sizes.stages))


def denoise(stages: nn.ModuleList, sizes: Sizes, y: Tensor, spectrum: Tensor) -> Tensor:
    """``spectrum`` is ``(B, BANDS, C, H, W)`` or, for even white noise, ``(B, 1, 1, 1, 1)``."""
    batch, _, height, width = y.shape
    widths = (0, -width % _GRID, 0, -height % _GRID)
    unit = spectrum[:, :2].mean((1, 2, 3, 4)).view(-1, 1, 1, 1)
    if spectrum.shape[1] == 1:
        noise = Noise(None, None, y.new_zeros(batch, BANDS * sizes.channels, 1, 1))
    else:
        noise = _noise_on_grids(pad(spectrum.flatten(1, 2), widths, mode="replicate") / unit)

    centred = (y - y.mean((2, 3), keepdim=True)) / unit
    data = pixel_unshuffle(pad(centred, widths, mode="replicate"), 2)
    rows, columns = data.shape[2:]
    state = State(
        x=data,
        details=y.new_zeros(batch, sizes.details, rows, columns),
        context=y.new_zeros(batch, sizes.context, rows // 2, columns // 2),
    )
    for stage in stages:
        state = stage(state, data, noise)
    return y + unit * pixel_shuffle(state.x - data, 2)[..., :height, :width]


def _noise_on_grids(spectrum: Tensor) -> Noise:
    """Each scale takes the RMS over the channels and over the two octaves that it mostly sees."""

    def level(variances: Tensor, first: int) -> Tensor:
        octaves = variances.unflatten(1, (BANDS, -1))[:, first : first + 2]
        return octaves.mean((1, 2))[:, None].sqrt()

    fine = avg_pool2d(spectrum.square() + torch.finfo(torch.float32).eps, 2)
    coarse = avg_pool2d(fine, 2)
    ratios = coarse.sqrt() / level(coarse, 0)
    return Noise(level(fine, 0), level(coarse, 1), ratios.clamp(min=_LEAST_RATIO).log())


class Stage(nn.Module):
    """Energies at both scales update the features, which set each shrinkage's map of ``lam``."""

    def __init__(self, sizes: Sizes, group_size: int) -> None:
        super().__init__()
        self.fine = FilterBank(sizes.channels, sizes.fine, sizes.details, group_size)
        self.coarse = FilterBank(sizes.channels, sizes.coarse, sizes.context, group_size)
        self.recall = Mix(sizes.details, sizes.details, bias=False)
        self.gather = Mix(sizes.details, sizes.context, bias=False)
        self.from_noise = Mix(BANDS * sizes.channels, sizes.context, bias=False)
        self.neighbours = nn.Conv2d(sizes.context, sizes.context, 3, padding=1)
        self.scatter = Mix(sizes.context, sizes.details, bias=False)
        self.step_back = nn.Parameter(torch.empty(sizes.channels * PHASES))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        assign(self.step_back, torch.full(self.step_back.shape, _FIRST_STEP_BACK))

    def forward(self, state: State, y: Tensor, noise: Noise) -> State:
        x = state.x
        fine, details = self.fine.analyse(x, noise.fine)
        coarse, news = self.coarse.analyse(_halved(x), noise.coarse)

        details = details + self.recall(state.details)
        news = news + self.gather(avg_pool2d(details, 2)) + self.from_noise(noise.shape)
        context = state.context + self._spread((state.context + news).relu_())
        details = _plus_enlarged(details, self.scatter(context)).relu()

        x = x + self.step_back.view(-1, 1, 1).to(x.dtype) * (y - x)
        x = x + self.fine.change(fine, details, noise.fine)
        x = x + _doubled(self.coarse.change(coarse, context, noise.coarse))
        return State(x, details, context)

    def _spread(self, x: Tensor) -> Tensor:
        """In the type of the data, whatever that of the weights."""
        weight, bias = (parameter.to(x.dtype) for parameter in self.neighbours.parameters())
        return conv2d(x, weight, bias, padding=1)


def _halved(phases: Tensor) -> Tensor:
    """The phases of the image at half the size, scaled so that white noise keeps its level."""
    return pixel_unshuffle(phases.unflatten(1, (-1, PHASES)).sum(2) / 2, 2)


def _doubled(phases: Tensor) -> Tensor:
    """The transpose of `_halved`."""
    return pixel_shuffle(phases / 2, 2).repeat_interleave(PHASES, 1)


def _plus_enlarged(fine: Tensor, coarse: Tensor) -> Tensor:
    widened = torch.stack([coarse, coarse], -1).flatten(3)
    return (fine.unflatten(2, (-1, 2)) + widened[:, :, :, None]).flatten(2, 3)
